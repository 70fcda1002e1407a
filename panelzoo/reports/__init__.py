"""Sections in, a page out."""
