"""Tables of yes-or-no decisions on offers."""
