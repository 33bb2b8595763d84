package units

// IMIX is the list of sizes that people mean by "imix", the simple Internet mix:
// seven of 64 bytes, four of 594 and one of 1514.
var IMIX = []int{64, 594, 64, 64, 594, 64, 1514, 64, 594, 64, 594, 64}
