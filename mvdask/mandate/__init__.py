"""Users' limits, costs and tables, aligned to the assets, and why a mandate is infeasible."""
