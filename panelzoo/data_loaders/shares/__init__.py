"""Tables of weekly sales or shares."""
