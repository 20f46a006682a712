"""From residuals to an opinion on each fault, and the calibration of that opinion."""
