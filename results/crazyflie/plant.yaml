plant:
  type: crazyflie_measured
  lag: 0.0815
  gain: 0.742
  drag: 0.178
  thrust: 13.0
