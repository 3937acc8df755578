"""PySCF's basis sets, written in the two layouts of the Basis Set Exchange."""

from pyscf import gto

LETTERS = "SPDFGHI"


def _numbers(row):
    return "".join(f"{value:24.14E}" for value in row) + "\n"


def _terms(by_power):
    return [f"{n} {_numbers(term)}" for n, terms in enumerate(by_power) for term in terms]


def nwchem(name, elements, with_potential=()):
    out = '# a remark\nBASIS "ao basis" SPHERICAL PRINT\n'
    for element in elements:
        for momentum, *primitives in gto.basis.load(name, element):
            out += f"{element}    {LETTERS[momentum]}\n" + "".join(map(_numbers, primitives))
    out += "END\n\nECP\n"
    for element in with_potential:
        core, parts = gto.basis.load_ecp(name, element)
        out += f"{element} nelec {core}\n"
        for momentum, by_power in parts:
            out += f"{element} {'ul' if momentum < 0 else LETTERS[momentum]}\n"
            out += "".join(_terms(by_power))
    return out + "END\n"


def gaussian(name, elements, with_potential=()):
    out = "! a remark\n\n"
    for element in elements:
        out += f"{element}     0\n"
        for momentum, *primitives in gto.basis.load(name, element):
            for column in range(1, len(primitives[0])):
                out += f"{LETTERS[momentum]}   {len(primitives)}   1.00\n"
                out += "".join(_numbers([row[0], row[column]]) for row in primitives)
        out += "****\n"
    for element in with_potential:
        core, parts = gto.basis.load_ecp(name, element)
        out += f"\n{element.upper()}     0\n{element.upper()}-ECP     {len(parts) - 1}     {core}\n"
        for _, by_power in parts:
            out += f"some potential\n  {len(_terms(by_power))}\n" + "".join(_terms(by_power))
    return out.replace("E+", "D+").replace("E-0", "D-0")
