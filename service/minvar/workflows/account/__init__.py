"""Shares and cash: what changes them besides fills, and what they are worth."""
