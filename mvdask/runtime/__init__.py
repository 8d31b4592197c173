"""Where work runs: clusters, the memory plan, progress and the dashboard."""
