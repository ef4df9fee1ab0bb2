"""Folders and workbooks on disk."""
