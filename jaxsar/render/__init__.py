"""The projected picture, the virtual stage, figures and reports."""
