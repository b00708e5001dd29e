"""Routes through the network, and the travel times that speeds give along them."""
