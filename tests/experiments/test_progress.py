import nbclient
import nbformat

from isacjax.experiments import progress


def test_a_notebook_stores_one_output():
    code = f"""import runpy
with runpy.run_path({progress.__file__!r})["progress_bar"](2, 12, True) as advance:
    for _ in range(10):
        advance()"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    (output,) = nbclient.execute(notebook).cells[0].outputs
    assert output.data == {"text/plain": "12 of 12 solves"}


def test_a_log_gets_no_bar_even_if_colour_is_forced(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    with progress.progress_bar(1, 2, True) as advance:
        advance()
    assert capsys.readouterr().err == "2 of 2 solves\n"
