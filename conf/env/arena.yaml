# GCBF+'s double-integrator scene (docs/controllers.md).
defaults:
  - common/settings@_here_
  - /family/arena
  - _self_

name: arena
