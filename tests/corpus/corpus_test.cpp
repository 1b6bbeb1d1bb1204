#include "corpus/corpus.h"

#include <gmock/gmock.h>
#include <zlib.h>

#include "base/random.h"
#include "base/strings.h"
#include "support/files.h"
#include "tokenizer/unicode.h"

namespace vqround {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;

constexpr CorpusLimit whole_file{.bytes = 1'000'000};

Corpus corpus_from(const std::string& name, const std::string& content, CorpusLimit limit = whole_file) {
  const ScratchFolder folder;
  return read_corpus(folder.write(name, content), limit);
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
      const Corpus corpus = corpus_from("notes.TXT", bytes);
      EXPECT_THAT(corpus.documents, ElementsAre(text));
      EXPECT_FALSE(corpus.column || corpus.cut_short);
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
    const Corpus corpus = corpus_from("chat.jsonl", row);
    EXPECT_THAT(corpus.documents, ElementsAre("Hi\n\nYes"));
    EXPECT_EQ(corpus.column.value().kind, Column::Kind::chat);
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
      {"a.jsonl", R"({"question": "a", "answer": "b", "n": 1})",
       "several possible text columns: 'question', 'answer';"},
      {"a.jsonl", R"({"text": "a", "content": "b"})", "'text', 'content'"},
      {"a.jsonl", R"({"input_ids": [1, 2]})", "no column of text (its columns: 'input_ids')"},
      {"a.jsonl", R"({"url": "u"} {"url": "u", "text": "a"})", "has text in 'text', and the first one has none"},
      {"a.csv", "text\na", "JSON Lines"},
      {"a.txt", "caf\xe9 au lait", "UTF-8"},
      {"a.parquet", "words", "not a readable Parquet file"},
      {"a.parquet", "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", "LFS"},
  };
  for (const auto& entry : cases) {
    EXPECT_THAT(refusal([&] { corpus_from(get<0>(entry), get<1>(entry)); }),
                AllOf(HasSubstr(get<0>(entry)), HasSubstr(get<2>(entry))));
  }
}

TEST(Corpus, RefusesARecordPastTheLimit) {
  EXPECT_THAT(refusal([] { corpus_from("a.jsonl", R"({"text": ")" + std::string(record_size_limit, 'a') + "\"}"); }),
              HasSubstr("limit of 64"));
}

TEST(Corpus, ReadsNothingPastItsLimit) {
  const std::string records = R"([{"text": "one"}, {"text": "ééé"}, broken)";
  EXPECT_THAT(corpus_from("a.json", records, {.bytes = 1000, .documents = 2}).documents, ElementsAre("one", "ééé"));
  const Corpus cut = corpus_from("a.json", records, {.bytes = 40});
  EXPECT_THAT(cut.documents, ElementsAre("one", "éé"));
  EXPECT_TRUE(cut.cut_short);
  EXPECT_THAT(corpus_from("a.txt", "ééé", {.bytes = 5}).documents, ElementsAre("éé"));
  EXPECT_FALSE(corpus_from("a.txt", "ééé", {.bytes = 6}).cut_short);
}

TEST(Corpus, RealParquetAndJsonLinesAgree) {
  const std::filesystem::path c4 = outside_data() / "c4";
  if (!std::filesystem::exists(c4)) GTEST_SKIP() << "needs real text: set VQROUND_TEST_DATA";
  const Corpus table = read_corpus(c4 / "c4-train.first200.zstd.parquet", whole_file);
  EXPECT_EQ(table.documents.size(), 200);
  EXPECT_EQ(table.documents, read_corpus(c4 / "c4-train.first1000.jsonl", {whole_file.bytes, 200}).documents);
}

}  // namespace
}  // namespace vqround
