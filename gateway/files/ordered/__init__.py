"""The transport with feedback: the tunnel delivers records in order, and the receiver answers."""
