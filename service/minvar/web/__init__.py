"""The HTTP API (api/, schemas.py) and the dashboard (dashboard.py, pages/, rendering.py).

app.py puts them together behind guard.py, and backend.py gives each route the service. They may
import workflows and what lies below, but neither the daemon nor the command line.
"""
