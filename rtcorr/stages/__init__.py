"""The steps of the chain, one to a file. `rtcorr.pipeline.chain` puts them in order."""
