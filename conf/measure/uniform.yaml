name: uniform
mass: null
