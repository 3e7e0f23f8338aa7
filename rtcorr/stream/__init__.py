"""The ZeroMQ wire format and its two clients."""
