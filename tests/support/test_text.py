from jiqa.support.text import latex_text, markdown_text


def test_names_stay_text():
    assert latex_text("[a]_\\input{x}&5%\n^") == r"{[}a{]}\_\textbackslash{}input\{x\}\&5\% \textasciicircum{}"
    assert markdown_text("a|<b>[c](d)\n*") == r"a\|\<b\>\[c\](d) \*"
