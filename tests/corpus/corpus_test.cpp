#include "corpus/corpus.h"

#include <gmock/gmock.h>
#include <zlib.h>

#include "base/random.h"
#include "base/strings.h"
#include "corpus/rows.h"
#include "support/files.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;

constexpr CorpusLimit whole_file{.bytes = 1'000'000};

/// A corpus of text alone.
struct Texts {
  std::vector<std::string> documents;
  bool has_rows, has_chats, cut_short;
};

Texts texts_in(const std::string& data, CorpusLimit limit = whole_file, DataUse use = DataUse::calibration) {
  const Corpus corpus = read_corpus(parse_data_source(data), use, limit);
  Texts texts = {{}, corpus.has_rows, corpus.has_chats, corpus.cut_short};
  for (const Document& document : corpus.documents) texts.documents.push_back(std::get<std::string>(document));
  return texts;
}

Texts corpus_from(const std::string& name, const std::string& content, CorpusLimit limit = whole_file) {
  const ScratchFolder folder;
  return texts_in(folder.write(name, content), limit);
}

std::string gzipped(const std::string& bytes) {
  z_stream stream{};
  constexpr int gzip_window_bits = 16 + 15;
  deflateInit2(&stream, Z_BEST_SPEED, Z_DEFLATED, gzip_window_bits, 8, Z_DEFAULT_STRATEGY);
  std::string packed(deflateBound(&stream, bytes.size()), '\0');
  stream.next_in = reinterpret_cast<Bytef*>(const_cast<char*>(bytes.data()));
  stream.avail_in = bytes.size();
  stream.next_out = reinterpret_cast<Bytef*>(packed.data());
  stream.avail_out = packed.size();
  deflate(&stream, Z_FINISH);
  packed.resize(stream.total_out);
  deflateEnd(&stream);
  return packed;
}

/// For text within the Basic Multilingual Plane.
std::string as_utf16(std::string_view text) {
  std::string bytes = "\xff\xfe";
  for (; !text.empty(); text.remove_prefix(first_character(text).size)) {
    const char32_t code = first_character(text).code;
    bytes += {static_cast<char>(code & 0xff), static_cast<char>(code >> 8)};
  }
  return bytes;
}

std::vector<std::string> encodings_of(const std::string& text) {
  const std::string windows = replace_all(text, "\n", "\r\n");
  return {text, "\uFEFF" + text, windows, as_utf16(windows), gzipped(text), gzipped(as_utf16(text))};
}

TEST(Corpus, PlainTextIsOneDocumentInEveryEncoding) {
  for (const std::string text :
       {" é one\n\ntwo \n", "[1] A footnote\n", "{braces} first", R"(["Sic" he said])", "PAR1"}) {
    for (const std::string& bytes : encodings_of(text)) {
      const Texts corpus = corpus_from("notes.TXT", bytes);
      EXPECT_THAT(corpus.documents, ElementsAre(text));
      EXPECT_FALSE(corpus.has_rows || corpus.cut_short);
    }
  }
}

TEST(Corpus, EveryLayoutOfJsonGivesTheSameDocuments) {
  const std::string layouts[] = {
      R"({"text": A}
{"text": B}
)",
      R"(

  {"id": 1, "url": "u", "Text": A, "score": NaN}

{"Text": null}
{"Text": B, "meta": {"text": ["]"]}})",
      R"([{"content": A},{"content": B}])",
      R"([
  {
    "text": A,
    "tags": [{"name": "x"}]
  },
  {"text": B,},
])",
      R"({"page": A, "id": 1}{"page": B, "id": 2})",
      R"([A, B])",
      R"({"text": [A, B]})",
      R"({"version": "1", "data": [{"text": A}, {"text": B}]})",
  };
  for (const std::string& layout : layouts) {
    const std::string text = replace_all(replace_all(layout, " A", R"( "é \"}\\")"), "B", R"("two\nlines")");
    for (const std::string& bytes : encodings_of(replace_all(text, "[A", R"(["\u00e9 \"}\\")"))) {
      for (const char* name : {"data.jsonl", "DATA.JSON", "data.json.GZ", "data.txt", "data"}) {
        ASSERT_THAT(corpus_from(name, bytes).documents, ElementsAre("é \"}\\", "two\nlines")) << name << ": " << text;
      }
    }
  }
}

TEST(Corpus, RecordsMayLieAcrossTheReadersChunks) {
  Random random(3);
  std::vector<std::string> documents;
  std::vector<std::string> records;
  for (int i = 0; i < 40; ++i) {
    std::string& document = documents.emplace_back(random.below(20'000), ' ');
    for (char& c : document) c = R"("\{}[],a)"[random.below(8)];
    records.push_back(R"({"text": ")" + replace_all(replace_all(document, "\\", "\\\\"), "\"", "\\\"") + "\"}");
  }
  EXPECT_EQ(corpus_from("a.jsonl", join(records, "\n")).documents, documents);
  EXPECT_EQ(corpus_from("a.json", "[" + join(records, ",") + "]").documents, documents);
}

TEST(Corpus, HalfASurrogatePairBecomesAReplacementCharacter) {
  EXPECT_THAT(corpus_from("a.jsonl", R"({"text": "\ud83d\uDE00 \uD83D \\ud83d"})").documents,
              ElementsAre("😀 \uFFFD \\ud83d"));
}

TEST(Corpus, AChatIsTheTextOfItsTurns) {
  for (const char* row :
       {R"({"id": "7", "messages": [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Yes"}]})",
        R"({"conversations": [{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Yes"}]})",
        R"({"messages": [{"role": "user", "content": [{"type": "text", "text": "Hi"}]},)"
        R"({"role": "assistant", "content": null}, {"role": "assistant", "content": "Yes"}]})"}) {
    const Texts corpus = corpus_from("chat.jsonl", row);
    EXPECT_THAT(corpus.documents, ElementsAre("Hi\n\nYes"));
    EXPECT_TRUE(corpus.has_chats);
  }
}

TEST(Corpus, RefusesBrokenJsonWithItsLine) {
  const std::string good = "{\"text\": \"a\"}\n";
  for (const std::string& bad : std::vector<std::string>{
           R"({"text": "cut)", R"({"text": "a")", R"({"text" "a"})", "words", "}", R"({"other": "a"})",
           R"({"text": 3})", R"({"text": )" + std::string(200, '[') + std::string(200, ']') + "}"}) {
    EXPECT_THAT(refusal([&] { corpus_from("bad.jsonl", strfmt("{0}\n{1}\n{0}", good, bad)); }),
                HasSubstr("bad.jsonl': the record at line 3"))
        << bad;
  }
  EXPECT_THAT(refusal([&] { corpus_from("cut.json", "[" + good + ","); }), HasSubstr("inside a JSON array"));
}

TEST(Corpus, CommentsMayStandBetweenRecords) {
  EXPECT_THAT(corpus_from("a.json", "// [ \"\n[\"a\", // one\n\"//\"]\n//").documents, ElementsAre("a", "//"));
  EXPECT_THAT(refusal([] { corpus_from("a.json", "\n/ \"a\""); }), HasSubstr("line 2"));
}

TEST(Corpus, RefusesWhatItWouldHaveToGuess) {
  const std::tuple<std::string, std::string, std::string> cases[] = {
      {"a.jsonl", R"({"question": "a b", "answer": "c d", "n": 1})",
       "several possible text columns: 'question', 'answer';"},
      {"a.jsonl", R"({"text": "a", "content": "b"})", "'text', 'content'"},
      {"a.jsonl", R"({"id": "a b", "n": [1, 2]})", "no column of text (its columns: 'id', 'n')"},
      {"a.jsonl", R"({"key": "doc-0017", "seen": "Mon, 3 May 2021 10:00:00 GMT"})", "no column of text"},
      {"a.jsonl", R"({"mood": "very good"} {"mood": "very good"} {"mood": "very good"})", "no column of text"},
      {"a.jsonl", R"({"input_ids": [1, -100]})", "'-100' among its token ids"},
      {"a.jsonl", R"({"url": "u"} {"url": "u", "text": "a"})", "lacks the column 'text'"},
      {"a.csv", "id,text\n1,a\n2,b,c", "line 3 has 3 cells"},
      {"a.csv", "id,text\n1,\"a\n2,b", "line 2 opens a quote"},
      {"a.csv", "This is no header but a row\nand so is this", "no header"},
      {"a.jsonl", R"({"title": "a b", "sentences": ["c d"]})", "'title', 'sentences'"},
      {"a.csv", "text,text\na,b", "twice"},
      {"a.csv", "id,messages\n1,\"[{'role': 'user', 'content': 'a b'}]\"", "not JSON"},
      {"a.txt", "caf\xe9 au lait", "UTF-8"},
      {"a.parquet", "words", "not a readable Parquet file"},
      {"a.parquet", "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", "LFS"},
  };
  for (const auto& entry : cases) {
    EXPECT_THAT(refusal([&] { corpus_from(get<0>(entry), get<1>(entry)); }),
                AllOf(HasSubstr(get<0>(entry)), HasSubstr(get<2>(entry))));
  }
}

TEST(Corpus, AnyCellsComeBackFromCsvWithAnySeparator) {
  Random random(5);
  for (int round = 0; round < 200; ++round) {
    const char separator = ",;\t|"[random.below(4)];
    const bool has_id = random.below(2) == 0;
    std::string table = std::string(random.below(2) == 0 ? "" : "An export\n\n") +
                        (has_id ? strfmt("id{}Text\n", separator) : "text\n");
    std::vector<std::string> documents(1 + random.below(6), "x");
    for (std::string& document : documents) {
      for (int64_t left = random.below(12); left > 0; --left) document += "a \",;\t|\n"[random.below(8)];
      const bool needs_quotes = document.find_first_of(std::string("\"\n") + separator) != std::string::npos;
      table += has_id ? strfmt("7{}", separator) : "";
      table += (needs_quotes ? "\"" + replace_all(document, "\"", "\"\"") + "\"" : document) + "\n";
    }
    ASSERT_EQ(corpus_from("a.CSV", table).documents, documents) << table;
  }
}

TEST(Corpus, ASpaceAfterEachSeparatorIsNoPartOfACell) {
  EXPECT_THAT(corpus_from("a.csv", "id, text\n1, one\n2, \"a, b\"\n3,three").documents,
              ElementsAre("one", "a, b", "three"));
  EXPECT_THAT(corpus_from("a.csv", "id,text\n1, one").documents, ElementsAre(" one"));
}

TEST(Corpus, AnExchangeIsAChatAndAUserMayNameItsColumns) {
  const ScratchFolder folder;
  const std::string alpaca = folder.write(
      "a.jsonl", R"({"instruction": "Add", "output": "2"} {"instruction": "Add", "input": "1 1", "output": 2})");
  EXPECT_THAT(texts_in(alpaca).documents, ElementsAre("Add\n\n2", "Add\n\n1 1\n\n2"));
  const std::string other = folder.write("b.jsonl", R"({"q": "why", "a": "so", "text": "unused"})");
  EXPECT_THAT(texts_in(other + "#A").documents, ElementsAre("so"));
  EXPECT_THAT(texts_in(other + "#q+a").documents, ElementsAre("why\n\nso"));
  EXPECT_THAT(refusal([&] { texts_in(other + "#b"); }), HasSubstr("no column 'b'; name one of 'q', 'a', 'text'"));
}

TEST(Corpus, TheWordsOfARowAreNeitherLostNorTakenFromItsMetadata) {
  const std::tuple<std::string, std::string, std::string> cases[] = {
      {"a.jsonl", R"({"body": "a b", "entities": [{"text": "Paris"}]} {"body": null})", "a b"},
      {"a.jsonl", R"({"content": "https://a.example/b", "body": "a b"})", "a b"},
      {"a.jsonl", R"({"id": "x", "doc": {"n": 1, "text": "a b"}})", "a b"},
      {"a.jsonl", R"({"text": null, "prompt": "a", "response": "b"})", "a\n\nb"},
      {"a.jsonl", R"({"system": "s", "conversations": [{"From": "human", "parts": [{"text": "a"}]}]})", "s\n\na"},
      {"a.jsonl", R"({"history": [["q", "r"]], "instruction": "a", "context": "c", "output": "b"})",
       "q\n\nr\n\na\n\nc\n\nb"},
      {"a.json", R"({"id": {"0": 7}, "text": {"0": "a b"}})", "a b"},
      {"a.csv", "id,type,body\n1,text,a b", "a b"},
  };
  for (const auto& [name, content, document] : cases)
    EXPECT_THAT(corpus_from(name, content).documents, ElementsAre(document)) << content;
  const ScratchFolder folder;
  const Corpus ids = read_corpus(parse_data_source(folder.write("a.jsonl", "[1, 2]\n[3]\n").native()),
                                 DataUse::calibration, whole_file);
  EXPECT_EQ(ids.documents, (std::vector<Document>{Tokens{1, 2}, Tokens{3}}));
}

TEST(Corpus, EachOfSeveralPartsHasAShareOfTheLimit) {
  const ScratchFolder folder;
  const std::string large = folder.write("a,b.txt", std::string(1000, 'a')), small = folder.write("c.txt", "c");
  EXPECT_THAT(texts_in(large + "," + small, {.bytes = 100}).documents, ElementsAre(std::string(50, 'a'), "c"));
}

TEST(Corpus, AFolderGivesTheSplitForEachUse) {
  const ScratchFolder folder;
  for (const char* name : {"train-10", "train-2", "dev", "test"}) folder.write(strfmt("set/{}.txt", name), name);
  for (const char* name : {"README.md", ".hidden/train.txt"}) folder.write(strfmt("set/{}", name), "no data");
  const std::string set = folder.path() / "set";
  EXPECT_THAT(texts_in(set).documents, ElementsAre("train-2", "train-10"));
  EXPECT_THAT(texts_in(set, whole_file, DataUse::evaluation).documents, ElementsAre("test"));
  EXPECT_THAT(texts_in(set + ":validation").documents, ElementsAre("dev"));
  EXPECT_THAT(refusal([&] { texts_in(set + ":other"); }), HasSubstr("'test', 'train', 'validation'"));
  for (const char* name : {"a", "b", "test-plan"}) folder.write(strfmt("notes/{}.md", name), name);
  EXPECT_THAT(texts_in(folder.path() / "notes").documents, ElementsAre("a", "b", "test-plan"));
  for (const char* name : {"calib", "test"}) folder.write(strfmt("two/{}.txt", name), name);
  EXPECT_THAT(texts_in(folder.path() / "two").documents, ElementsAre("calib"));
  for (const char* name : {"en/train.txt", "de/train.txt"}) folder.write(strfmt("clone/{}", name), name);
  const std::string clone = folder.write("clone/README.md", "---\nconfigs:\n- config_name: en\n---\n").parent_path();
  EXPECT_THAT(refusal([&] { texts_in(clone); }), HasSubstr("configs 'de', 'en'"));
  EXPECT_THAT(texts_in(clone + ":en").documents, ElementsAre("en/train.txt"));
}

TEST(Corpus, RefusesARecordPastTheLimit) {
  EXPECT_THAT(refusal([] { corpus_from("a.jsonl", R"({"text": ")" + std::string(record_size_limit, 'a') + "\"}"); }),
              HasSubstr("limit of 64"));
}

TEST(Corpus, ReadsNothingPastItsLimit) {
  const std::string records = R"([{"text": "one"}, {"text": "ééé"}, broken)";
  EXPECT_THAT(corpus_from("a.json", records, {.bytes = 1000, .documents = 2}).documents, ElementsAre("one", "ééé"));
  const Texts cut = corpus_from("a.json", records, {.bytes = 40});
  EXPECT_THAT(cut.documents, ElementsAre("one", "éé"));
  EXPECT_TRUE(cut.cut_short);
  EXPECT_THAT(corpus_from("a.txt", "ééé", {.bytes = 5}).documents, ElementsAre("éé"));
  EXPECT_FALSE(corpus_from("a.txt", "ééé", {.bytes = 6}).cut_short);
}

TEST(Corpus, RealParquetAndJsonLinesAgree) {
  const std::filesystem::path c4 = outside_data() / "c4";
  if (!std::filesystem::exists(c4)) GTEST_SKIP() << "needs real text: set VQROUND_TEST_DATA";
  const Texts table = texts_in(c4 / "c4-train.first200.zstd.parquet", whole_file);
  EXPECT_EQ(table.documents.size(), 200);
  EXPECT_EQ(table.documents, texts_in(c4 / "c4-train.first1000.jsonl", {whole_file.bytes, 200}).documents);
}

}  // namespace
}  // namespace vqround
