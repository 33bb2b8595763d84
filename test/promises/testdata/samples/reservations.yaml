# Reservations cannot share a config with floors, and rates go with all classes or none.
classes:
  - {name: voice, match: {dscp: ef}, reservation: 0.25, rates: [1Gbit, 500Mbit]}
  - {name: rest, rates: [1Gbit, 1Gbit]}
