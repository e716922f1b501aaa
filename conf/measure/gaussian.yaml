name: gaussian
mass: null
loc: null
scale: null
