"""Pictures of models and results. matplotlib is imported only when one is drawn."""
