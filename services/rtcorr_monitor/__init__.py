"""The live dashboard. It is an ordinary subscriber, so it cannot slow the feed."""
