"""The count of instructions follows branches and loops as a thread would."""

import pytest

import sass


def paths(*lines):
    padded = [*lines, f"BRA {16 * len(lines):#x}", "NOP"]
    body = "".join(
        f"  /*{16 * at:04x}*/  {line} ;  /* 0x00000a00ff017b82 */\n    /* 0x000fe20000000800 */\n"
        for at, line in enumerate(padded)
    )
    return sass.Paths(sass.kernels(f"\t\tFunction : kernel\n{body}")["kernel"])


def length(code, trips=1):
    return sum(times for _, times in code.longest(trips))


def test_the_longer_side_of_a_branch_counts_and_an_early_exit_does_not():
    code = paths("@P0 EXIT", "@!P1 BRA 0x40", "FADD R0", "BRA 0x70", *["FMUL R0"] * 3, "EXIT")
    opcodes = [instruction.opcode for instruction, _ in code.longest(1)]
    assert opcodes == ["EXIT", "BRA", "FMUL", "FMUL", "FMUL", "EXIT"]


def test_nested_loops_multiply():
    code = paths("MOV R0", "FADD R0", "FMUL R0", "@P0 BRA 0x20", "BRA.U !UP0, 0x10", "EXIT")
    assert code.loops() == [(0x10, 0x40), (0x20, 0x30)]
    assert length(code, (3, 5)) == 1 + 3 * (1 + 5 * 2 + 1) + 1
    with pytest.raises(ValueError, match="1 trip counts were given for 2 loops"):
        code.longest([3])


def test_a_loop_that_tests_first_runs_its_body_in_every_trip():
    code = paths("MOV R0", "@P0 BRA 0x40", "FADD R0", "BRA 0x10", "EXIT")
    assert length(code, 4) == 1 + 4 * 3 + 1 + 1


def test_a_loop_is_left_out_only_if_a_branch_passes_it():
    assert length(paths("@P0 BRA 0x30", "FADD R0", "@P1 BRA 0x10", "EXIT"), 0) == 2
    with pytest.raises(ValueError, match="no path"):
        paths("MOV R0", "FADD R0", "@P1 BRA 0x10", "EXIT").longest(0)


def test_code_that_jumps_back_from_out_of_line_is_no_loop():
    code = paths("@P0 BRA 0x30", "FADD R0", "EXIT", "FMUL R0", "BRA 0x10")
    assert code.loops() == []
    assert length(code, 9) == 5


def test_rare_cases_are_left_out():
    code = paths("BRA.DIV UR4, 0x30", "CALL.REL.NOINC 0x50", "EXIT", "WARPSYNC", "BRA 0x10", "RET")
    assert length(code) == 3


def test_a_jump_table_is_refused():
    with pytest.raises(ValueError, match="no fixed target"):
        paths("BRX R2 -0x10", "EXIT")
