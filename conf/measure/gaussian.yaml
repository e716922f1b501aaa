name: gaussian # points thin out away from a center, and there is no window
mass: null # the higher it is, the more points; a value holds it fixed
loc: null # the center
scale: null # the standard deviation along each axis
