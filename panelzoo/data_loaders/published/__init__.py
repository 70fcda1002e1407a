"""Readers for particular published data."""
