name: uniform # the same density everywhere in the window
mass: null # the higher it is, the more points; a value holds it fixed
