# The room of Haubner, Brendel and Kellermann's experiments.
version: 1
rate: 8000
taps: 512
positions: 5000
seed: 1
room_m: [6.0, 5.0, 3.5]
t60_s: 0.3
loudspeakers_m:
  - [2.95, 2.0, 1.2]
  - [3.05, 2.0, 1.2]
centre_m: [3.0, 2.0, 1.2]
radius_m: [1.2, 1.4]
azimuth_deg: [45, 135]
elevation_deg: [-5, 40]
