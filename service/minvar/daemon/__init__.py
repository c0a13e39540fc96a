"""The long-running process: process.py starts it, and loop.py decides what to do when.

The work is in inbox.py, sources.py and portfolio_runs.py, on the threads of workers.py. They may
import the web application, workflows and what lies below, but not the command line.
"""
