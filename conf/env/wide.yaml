# An endless, numbered family of other vehicles, conditions and layouts: env.case=N.
defaults:
  - common/settings@_here_
  - /family/wide
  - _self_

name: wide
