//go:build !purego

#include "textflag.h"

// The field's polynomial is x¹²⁸ + c·x⁶⁴ + 1. This is c, for each lane.
DATA ·polynomial+0(SB)/8, $0xc200000000000000
DATA ·polynomial+16(SB)/8, $0xc200000000000000
DATA ·polynomial+32(SB)/8, $0xc200000000000000
DATA ·polynomial+48(SB)/8, $0xc200000000000000
GLOBL ·polynomial(SB), RODATA|NOPTR, $64

// This shuffle reverses the bytes of a block.
DATA ·reversal+0(SB)/8, $0x08090a0b0c0d0e0f
DATA ·reversal+8(SB)/8, $0x0001020304050607
GLOBL ·reversal(SB), RODATA|NOPTR, $16

// The block that masks the tag has a count of 1, which is big-endian here.
DATA ·countOne+12(SB)/4, $0x01000000
GLOBL ·countOne(SB), RODATA|NOPTR, $16

// The text's counts start at 2. These are for reversed blocks.
DATA ·firstCounts+0(SB)/4, $2
DATA ·firstCounts+16(SB)/4, $3
DATA ·firstCounts+32(SB)/4, $4
DATA ·firstCounts+48(SB)/4, $5
GLOBL ·firstCounts(SB), RODATA|NOPTR, $64
