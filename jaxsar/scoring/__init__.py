"""How good a forecast is, and the baselines that it has to beat."""
