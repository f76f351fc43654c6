"""The motion within a sweep: foreseen by a Kalman filter, with or without an IMU, and measured."""
