"""Learn a CDF from the measurements, by message passing."""
