"""The linear models: their delay, and their poles, taps or lags."""
