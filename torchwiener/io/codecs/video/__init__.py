"""Video, through PyAV: decoding, encoding, and all that has to come through with the frames."""
