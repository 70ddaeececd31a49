"""Counts too large to work are refused in words that name them."""

import pytest

HUGE = 10**30


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate --steps 3000000000", "--steps can be at most 2,147,483,647"),
        ("simulate --steps 2000000000", "--steps 2,000,000,000 needs about"),
        (f"simulate --steps 3 --seed {HUGE}", "--seed must be"),
        ("sweep --steps 3000000000", "--steps can be at most"),
        (f"sweep --steps 3 --runs {HUGE}", "--runs can be at most"),
        ("sweep --steps 3 --particles 3000000000", "Lower --particles"),
        (f"sweep --steps 3 --grid particles=16,{HUGE}", "Lower --particles"),
        ("sweep --steps 3 --maximum 3000000000", "Lower --particles"),
        ("filter nile.csv --particles 3000000000", "Lower --particles"),
        (f"filter nile.csv --particles {HUGE}", "Lower --particles"),
        (f"filter nile.csv --maximum {HUGE}", "Lower "),
        ("filter nile.csv --particles uniformity --window 3000000000", "window"),
        ("filter nile.csv --particles uniformity --draws 3000000000", "draws"),
        ("fit nile.csv --particles 3000000000", "Lower --particles"),
        ("fit nile.csv --starts 3000000000", "--starts can be at most"),
        ("fit nile.csv --starts 10000000", "--starts 10,000,000 would need about"),
        ("sweep --steps 2000000000", "--steps 2,000,000,000 would need about"),
        ("sample nile.csv --prior a=b --draws 2000000000", "Lower --chains, --warmup or --draws"),
        ("sample nile.csv --prior a=b --chains 100000000", "Lower --chains, --warmup or --draws"),
        ("filter nile.csv --particles uniformity --window 2000000000", "--window 2000000000 would need about"),
        ("fit nile.csv --iterations 3000000000", "--iterations can be at most"),
    ],
)
def test_the_count_is_named(cli, line, words, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "16000")
    ran = cli(f"{line} --model local_level")
    assert ran.code == 2 and words in ran.err, ran.err
