"""`RandomEffects`: one normal intercept per group, integrated out by importance sampling."""
