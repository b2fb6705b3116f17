"""The fine-tuning example, and its reader of CSV files."""

import re

import fine_tune
import labelled_texts
import pytest
import transformers

PLAIN = 'text,label\n"café, ""bar""",a\n"two\nlines",b\n'
EXPECTED = [('café, "bar"', "a"), ("two\nlines", "b")]
SAME = {
    "plain": PLAIN.encode(),
    "mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "Windows": PLAIN.replace("\n", "\r\n").encode(),
    "joined": (PLAIN.replace('a\n"two', 'a\n\ufeffText,Label\n"two')).encode(),
    "title that lists the columns": (
        'Columns: id, text, label\nid,text,label\n1,"café, ""bar""",a\n2,"two\nlines",b'
    ).encode(),
    "tabs": 'text\tlabel\n"café, ""bar"""\ta\n"two\nlines"\tb\n'.encode(),
    "spreadsheet": (
        'Export\n\nId;Category ;Text;\n1;a;"café, ""bar""";\n;;;\n2; b;"two\nlines";'
    ).encode(),
}
BAD = {
    "is empty": b" \n",
    "no rows below": b"text,label\n",
    "no header": b"hello,a\nbye,b\n",
    "line 3: byte 0xe9": "text,label\nx,a\né,b\n".encode("cp1252"),
    "UTF-16 with no mark": "text,label\n".encode("utf-16-le"),
    "workbook": b"PK\x03\x04",
    "line 2 has more cells": b"text,label\nyes, sir,a\n",
    "line 4 has no label": b'text,label\n"x\ny",a\nz\n',
    "line 2: the quotes": b'text,label\n"open,a\nz,b\n',
    "unclear which": b"text,label,class\nx,a,b\n",
    "has the label 'a'": b"text,label\nx,a\ny,a\n",
    "line 3 is a second header": b"text,label\nx,a\nlabel,text\nb,y\n",
    "No label occurs twice": b"text,label\nx,a\ny,b\n",
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_reads_the_same_however_it_was_saved(name, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(SAME[name])
    assert labelled_texts.read(path) == EXPECTED


@pytest.mark.parametrize(
    "texts", [['"Jaws" is a classic', "dull"], ['"The best', "dull", 'of the year."', "fine"]]
)
def test_quotes_between_tabs_can_be_ordinary_characters(texts, tmp_path):
    (path := tmp_path / "data.tsv").write_text(
        "text\tlabel\n" + "".join(f"{t}\ta\n" for t in texts)
    )
    assert [example.text for example in labelled_texts.read(path)] == texts


@pytest.mark.parametrize("labels", [("pos", "Pos"), ("1", "1.0"), ("a", "NA")])
def test_a_doubtful_label_gets_a_warning_with_its_line(labels, tmp_path):
    (path := tmp_path / "data.csv").write_text("text,label\nx,{}\ny,{}\n".format(*labels))
    with pytest.warns(UserWarning, match=f"'{labels[1]}' in line 3|line 3 has the label 'NA'"):
        labelled_texts.read(path)


@pytest.mark.parametrize("message", BAD)
def test_a_bad_file_gets_a_message_with_the_cause(message, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(BAD[message])
    with pytest.raises(SystemExit, match=message):
        fine_tune.main(["--data", str(path)])


def test_it_trains_offline_and_then_prunes_that_model_on_a_file(tmp_path, capsys):
    def accuracy_and_zeros():
        return [float(figure) for figure in re.findall(r"([\d.]+)%", capsys.readouterr().out)]

    fine_tune.main(["--steps", "100", "--save", str(first := tmp_path / "first")])
    assert accuracy_and_zeros()[0] > 90
    examples = fine_tune.english_or_python()[::4]
    rows = [kind + "\t" + text.replace('"', "'") for text, kind in examples]
    (path := tmp_path / "data.tsv").write_text("\n".join(["Art\tSatz", *rows]))
    options = ["--model", first, "--data", path, "--text-column", "satz", "--label-column", "art"]
    fine_tune.main([*map(str, options), "--zeros", "0.5", "--steps", "40", "--save", str(first)])
    accuracy, zeros = accuracy_and_zeros()
    assert accuracy > 90
    assert zeros == 50
    saved = transformers.AutoModelForSequenceClassification.from_pretrained(first)
    assert saved.config.id2label == {0: "English", 1: "Python"}
    assert all((w == 0).float().mean() == 0.5 for w in fine_tune.hidden_weights(saved))
