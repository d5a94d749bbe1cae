"""Reads other people's files of weights."""
