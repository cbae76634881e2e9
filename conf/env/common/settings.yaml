# The keys that every environment has. null leaves a setting to the scene. docs/scenes.md explains them.
model:
  type: null
  radius: null
  noise: null
  control_limit: null
  speed_limit: null
plant:
  type: null
dt: null
exit_time: null
goal_radius: null
lands: null
separation: null
graph:
  type: null
  edges: null
  k: null
  range: null
arrival: null
delay: null
radio:
  loss: null
  delay: null
wind: null
gust:
  speed: null
  time: null
observation_noise: null
lidar:
  range: null
  rays: null
  fov: null
  noise: null
length_unit: null
speed_unit: null
