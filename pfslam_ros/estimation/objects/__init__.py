"""Objects of known shape as landmarks, found by their outline (Asl Sabbaghian Hokmabadi et al. 2023)."""
