//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// Both functions keep the rows in SI, the probe in DI, the probes left in CX, the
// number of fields in DX, the rules' classes in R8 and the packets' classes in R9.
// Y0 to Y3 have the rules that are left of a block.

// unpack puts back in order the groups of four bytes that packing interleaves.
DATA  unpack<>+0(SB)/8, $0x0703060205010400
GLOBL unpack<>(SB), RODATA|NOPTR, $8

// The frame has room for a row, and after it a word with its first bit set.
#define START \
	MOVQ      sets_rows(R10), SI; \
	MOVQ      sets_classes(R10), R8; \
	VPMOVZXBD unpack<>(SB), Y6; \
	VPXOR     Y7, Y7, Y7; \
	MOVL      $1, const_rowBytes(SP)

#define LOAD \
	VMOVDQU (SI)(AX*1), Y0; \
	VMOVDQU 32(SI)(AX*1), Y1; \
	VMOVDQU 64(SI)(AX*1), Y2; \
	VMOVDQU 96(SI)(AX*1), Y3

#define AND \
	VPAND (SI)(AX*1), Y0, Y0; \
	VPAND 32(SI)(AX*1), Y1, Y1; \
	VPAND 64(SI)(AX*1), Y2, Y2; \
	VPAND 96(SI)(AX*1), Y3, Y3

#define SET(field) MOVL (probe_sets+4*field)(DI), AX

// EACH_FIELD does FIRST for the first field, and NEXT for each other one in use.
#define EACH_FIELD(FIND, FIRST, NEXT, done) \
	FIND(const_src); FIRST; \
	FIND(const_dst); NEXT; \
	CMPQ DX, $const_addressFields; \
	JEQ  done; \
	FIND(const_srcPort); NEXT; \
	FIND(const_dstPort); NEXT; \
	FIND(const_protocol); NEXT; \
	CMPQ DX, $const_tupleFields; \
	JEQ  done; \
	FIND(const_dscp); NEXT; \
	FIND(const_ingress); NEXT; \
done:

// WORDS sets a bit of AX for each 32-bit word that has a rule, and ZF if none has.
// Packing with saturation keeps a word from becoming zero.
#define WORDS \
	VPACKSSDW Y1, Y0, Y4; \
	VPACKSSDW Y3, Y2, Y5; \
	VPACKSSWB Y5, Y4, Y4; \
	VPERMD    Y4, Y6, Y4; \
	VPCMPEQB  Y7, Y4, Y4; \
	VPMOVMSKB Y4, AX; \
	XORL      $-1, AX

// FIRST_RULE turns that into the first rule's number, or blockRules if there is none.
#define FIRST_RULE \
	VMOVDQU Y0, (SP); \
	VMOVDQU Y1, 32(SP); \
	VMOVDQU Y2, 64(SP); \
	VMOVDQU Y3, 96(SP); \
	TZCNTL  AX, AX; \
	TZCNTL  (SP)(AX*4), BX; \
	SHLL    $5, AX; \
	ADDL    BX, AX

// ANSWER gives the packet the class of rule AX, and goes on to the next probe.
#define ANSWER(loop) \
	MOVWLZX (R8)(AX*2), AX; \
	MOVL    probe_index(DI), BX; \
	MOVW    AX, (R9)(BX*2); \
	ADDQ    $probe__size, DI; \
	DECQ    CX; \
	JNE     loop

// func pickOneAVX2(s *sets, fields field, probes []probe, classes *uint16)
TEXT ·pickOneAVX2(SB), NOSPLIT, $136-48
	MOVQ s+0(FP), R10
	MOVQ fields+8(FP), DX
	MOVQ probes_base+16(FP), DI
	MOVQ probes_len+24(FP), CX
	MOVQ classes+40(FP), R9
	START

probe:
	EACH_FIELD(SET, LOAD, AND, anded)
	WORDS
	FIRST_RULE
	ANSWER(probe)
	VZEROUPPER
	RET

// R11 has the records, R12 the blocks left to try, R13 the number of the present
// block, and R15 the place of that block's offset in record 0.
#define LOAD_SUMMARY MOVL (R11)(AX*4), R12
#define AND_SUMMARY ANDL (R11)(AX*4), R12
#define ROW(field) SET(field); MOVL (R15)(AX*4), AX

// func pickManyAVX2(s *sets, fields field, probes []probe, classes *uint16)
TEXT ·pickManyAVX2(SB), NOSPLIT, $136-48
	MOVQ s+0(FP), R10
	MOVQ fields+8(FP), DX
	MOVQ probes_base+16(FP), DI
	MOVQ probes_len+24(FP), CX
	MOVQ classes+40(FP), R9
	START
	MOVQ  sets_records(R10), R11
	MOVQ  sets_blocks(R10), R10
	IMULQ $const_blockRules, R10

probe:
	EACH_FIELD(SET, LOAD_SUMMARY, AND_SUMMARY, summed)
	TESTL R12, R12
	JEQ   none

block:
	TZCNTL R12, R13
	LEAQ   4(R11)(R13*4), R15
	EACH_FIELD(ROW, LOAD, AND, anded)
	WORDS
	JNE    found
	BLSRL  R12, R12
	JNE    block

none:
	MOVL R10, AX
	JMP  answer

found:
	FIRST_RULE
	IMULL $const_blockRules, R13
	ADDL  R13, AX

answer:
	ANSWER(probe)
	VZEROUPPER
	RET
