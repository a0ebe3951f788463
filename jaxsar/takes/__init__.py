"""Recorded markers, the scores of forecasts, and the baselines that know no physics."""
