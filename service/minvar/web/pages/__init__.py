"""The dashboard's pages, a module for each, with `forms`, `standing` and `cases` below them.

They check nothing themselves: each form calls the workflow that its command calls.
"""
