"""Keeping an installation healthy."""
