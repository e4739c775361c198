# A desk in a small office: two loudspeakers, and a microphone within 6 cm of its usual place.
# demo-room.npz is this recipe, simulated.
version: 1
rate: 16000
taps: 2048
positions: 120
seed: 1
room_m: [4.2, 3.4, 2.6]
t60_s: 0.25
loudspeakers_m:
  - [1.6, 0.5, 0.95]
  - [2.3, 0.5, 0.95]
centre_m: [1.9, 1.1, 0.85]
radius_m: [0.0, 0.06]
