//go:build !purego

#include "go_asm.h"
#include "textflag.h"

// All functions keep the sets in R10, the rows in SI, the probe in DI, the number
// of fields in DX, the rules' classes in R8 and the packets' classes in R9.
//
// Each width has three macros. LOAD starts with the row at offset AX, and AND keeps
// the rules that are in that row too. FIRST puts the number of the first rule left
// in AX, or the width if there is none.

// A word is enough for up to 64 rules.
#define LOAD_WORD MOVQ (SI)(AX*1), BX
#define AND_WORD ANDQ (SI)(AX*1), BX
#define FIRST_WORD TZCNTQ BX, AX

// The vector widths store the row at R14, on a cache line of the frame past its first
// 16 bytes. A word with its first bit set follows.
#define START_STORED \
	LEAQ (16+63)(SP), R14; \
	ANDQ $-64, R14; \
	MOVL $1, const_rowBytes(R14)

// AX has a bit for each 32-bit word of the stored row that is not zero.
#define FIRST_STORED \
	TZCNTL AX, AX; \
	TZCNTL (R14)(AX*4), BX; \
	SHLL   $5, AX; \
	ADDL   BX, AX

// unpack puts back in order the groups of four bytes that packing interleaves.
DATA  unpack<>+0(SB)/8, $0x0703060205010400
GLOBL unpack<>(SB), RODATA|NOPTR, $8

#define START_AVX2 \
	START_STORED; \
	VPMOVZXBD unpack<>(SB), Y6; \
	VPXOR     Y7, Y7, Y7

#define LOAD_AVX2 \
	VMOVDQU (SI)(AX*1), Y0; \
	VMOVDQU 32(SI)(AX*1), Y1; \
	VMOVDQU 64(SI)(AX*1), Y2; \
	VMOVDQU 96(SI)(AX*1), Y3

#define AND_AVX2 \
	VPAND (SI)(AX*1), Y0, Y0; \
	VPAND 32(SI)(AX*1), Y1, Y1; \
	VPAND 64(SI)(AX*1), Y2, Y2; \
	VPAND 96(SI)(AX*1), Y3, Y3

// Packing with saturation makes a byte of each word, which is zero only if the word is.
#define FIRST_AVX2 \
	VMOVDQU   Y0, (R14); \
	VMOVDQU   Y1, 32(R14); \
	VMOVDQU   Y2, 64(R14); \
	VMOVDQU   Y3, 96(R14); \
	VPACKSSDW Y1, Y0, Y4; \
	VPACKSSDW Y3, Y2, Y5; \
	VPACKSSWB Y5, Y4, Y4; \
	VPERMD    Y4, Y6, Y4; \
	VPCMPEQB  Y7, Y4, Y4; \
	VPMOVMSKB Y4, AX; \
	NOTL      AX; \
	FIRST_STORED

#define START_AVX512 START_STORED

#define LOAD_AVX512 \
	VMOVDQU64 (SI)(AX*1), Z0; \
	VMOVDQU64 64(SI)(AX*1), Z1

#define AND_AVX512 \
	VPANDQ (SI)(AX*1), Z0, Z0; \
	VPANDQ 64(SI)(AX*1), Z1, Z1

#define FIRST_AVX512 \
	VMOVDQU64 Z0, (R14); \
	VMOVDQU64 Z1, 64(R14); \
	VPTESTMD  Z0, Z0, K1; \
	VPTESTMD  Z1, Z1, K2; \
	KUNPCKWD  K1, K2, K1; \
	KMOVD     K1, AX; \
	FIRST_STORED

#define SET(field) MOVL (probe_sets+4*field)(DI), AX

// EACH_FIELD does FIND for each field in use, and then LOAD for the first and AND for the others.
#define EACH_FIELD(FIND, LOAD, AND, done) \
	FIND(const_src); LOAD; \
	FIND(const_dst); AND; \
	CMPQ DX, $const_addressFields; \
	JEQ  done; \
	FIND(const_srcPort); AND; \
	FIND(const_dstPort); AND; \
	FIND(const_protocol); AND; \
	CMPQ DX, $const_tupleFields; \
	JEQ  done; \
	FIND(const_dscp); AND; \
	FIND(const_ingress); AND; \
done:

// ANSWER gives the probe's packet the class of rule AX.
#define ANSWER \
	MOVWLZX (R8)(AX*2), AX; \
	MOVL    probe_index(DI), BX; \
	MOVW    AX, (R9)(BX*2)

// ONE_BLOCK takes the number of probes in CX.
#define ONE_BLOCK(LOAD, AND, FIRST) \
	MOVQ sets_rows(R10), SI; \
	MOVQ sets_classes(R10), R8; \
probe: \
	EACH_FIELD(SET, LOAD, AND, anded) \
	FIRST; \
	ANSWER; \
	ADDQ $probe__size, DI; \
	DECQ CX; \
	JNE  probe

// R11 has the records, and R15 the place in record 0 of the present block's offset.
#define LOAD_SUMMARY MOVL (R11)(AX*4), BX
#define AND_SUMMARY ANDL (R11)(AX*4), BX
#define ROW(field) SET(field); MOVL (R15)(AX*4), AX

// MANY_BLOCKS needs these places in the frame, and keeps the blocks that a probe has
// yet to try where its first key was.
#define PROBES 0(SP)
#define NO_RULE 8(SP)
#define UNTRIED probe_keys(DI)

// MANY_BLOCKS tries one block for each probe in each round, so that no branch
// depends on whether a rule matches. CX has a bit for each probe that is left in this
// round, and R12 for each that goes on to the next. R13 has the block, and R10 the probe's bit.
#define MANY_BLOCKS(LOAD, AND, FIRST) \
	MOVQ  sets_rows(R10), SI; \
	MOVQ  sets_classes(R10), R8; \
	MOVQ  sets_records(R10), R11; \
	MOVQ  sets_rules(R10), R13; \
	MOVQ  R13, NO_RULE; \
	MOVQ  DI, PROBES; \
	MOVL  $1, R10; \
	XORL  R12, R12; \
summarize: \
	EACH_FIELD(SET, LOAD_SUMMARY, AND_SUMMARY, summarized) \
	MOVL  BX, UNTRIED; \
	NEGL  BX; \
	SBBQ  BX, BX; \
	ANDQ  R10, BX; \
	ORQ   BX, R12; \
	MOVL  R13, AX; \
	ANSWER; \
	ADDQ  R10, R10; \
	ADDQ  $probe__size, DI; \
	DECQ  CX; \
	JNE   summarize; \
	JMP   round; \
probe: \
	BLSIQ   CX, R10; \
	TZCNTQ  CX, DI; \
	IMULQ   $probe__size, DI; \
	ADDQ    PROBES, DI; \
	TZCNTL  UNTRIED, R13; \
	LEAQ    4(R11)(R13*4), R15; \
	EACH_FIELD(ROW, LOAD, AND, anded) \
	FIRST; \
	IMULL   $const_blockRules, R13; \
	BLSRL   UNTRIED, BX; \
	MOVL    BX, UNTRIED; \
	CMOVQEQ BX, R10; \
	XORL    BX, BX; \
	CMPL    AX, $const_blockRules; \
	LEAL    (AX)(R13*1), AX; \
	CMOVQNE BX, R10; \
	CMOVLEQ NO_RULE, AX; \
	ORQ     R10, R12; \
	ANSWER; \
	BLSRQ   CX, CX; \
	JNE     probe; \
round: \
	XCHGQ R12, CX; \
	TESTQ CX, CX; \
	JNE   probe

// func pickWord(s *sets, fields field, probes []probe, classes *uint16)
TEXT ·pickWord(SB), NOSPLIT, $0-48
	MOVQ s+0(FP), R10
	MOVQ fields+8(FP), DX
	MOVQ probes_base+16(FP), DI
	MOVQ probes_len+24(FP), CX
	MOVQ classes+40(FP), R9
	ONE_BLOCK(LOAD_WORD, AND_WORD, FIRST_WORD)
	RET

// func pickOneAVX2(s *sets, fields field, probes []probe, classes *uint16)
TEXT ·pickOneAVX2(SB), NOSPLIT, $216-48
	MOVQ s+0(FP), R10
	MOVQ fields+8(FP), DX
	MOVQ probes_base+16(FP), DI
	MOVQ probes_len+24(FP), CX
	MOVQ classes+40(FP), R9
	START_AVX2
	ONE_BLOCK(LOAD_AVX2, AND_AVX2, FIRST_AVX2)
	VZEROUPPER
	RET

// func pickManyAVX2(s *sets, fields field, probes []probe, classes *uint16)
TEXT ·pickManyAVX2(SB), NOSPLIT, $216-48
	MOVQ s+0(FP), R10
	MOVQ fields+8(FP), DX
	MOVQ probes_base+16(FP), DI
	MOVQ probes_len+24(FP), CX
	MOVQ classes+40(FP), R9
	START_AVX2
	MANY_BLOCKS(LOAD_AVX2, AND_AVX2, FIRST_AVX2)
	VZEROUPPER
	RET

// func pickOneAVX512(s *sets, fields field, probes []probe, classes *uint16)
TEXT ·pickOneAVX512(SB), NOSPLIT, $216-48
	MOVQ s+0(FP), R10
	MOVQ fields+8(FP), DX
	MOVQ probes_base+16(FP), DI
	MOVQ probes_len+24(FP), CX
	MOVQ classes+40(FP), R9
	START_AVX512
	ONE_BLOCK(LOAD_AVX512, AND_AVX512, FIRST_AVX512)
	VZEROUPPER
	RET

// func pickManyAVX512(s *sets, fields field, probes []probe, classes *uint16)
TEXT ·pickManyAVX512(SB), NOSPLIT, $216-48
	MOVQ s+0(FP), R10
	MOVQ fields+8(FP), DX
	MOVQ probes_base+16(FP), DI
	MOVQ probes_len+24(FP), CX
	MOVQ classes+40(FP), R9
	START_AVX512
	MANY_BLOCKS(LOAD_AVX512, AND_AVX512, FIRST_AVX512)
	VZEROUPPER
	RET
