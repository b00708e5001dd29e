-- Calibration of ranges by the forecast speed, and of the probability of congestion.

ALTER TABLE internal.models
    ADD COLUMN speed_band_stretch real[],
    ADD COLUMN probability_scale real[];
