"""The daemon's HTTP side: operator API and page, health checks and metrics."""
