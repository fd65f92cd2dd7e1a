"""SigMF recordings of a device's frames or of the server's samples, and the sums in them."""
