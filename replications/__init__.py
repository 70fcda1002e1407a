"""Other people's published estimates, fitted again from the files as they published them."""
