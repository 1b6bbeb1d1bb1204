#include "files/text_file.h"

#include <sys/stat.h>
#include <zlib.h>

#include <algorithm>
#include <thread>

#include "files/text_decoder.h"
#include "support/checks.h"

namespace vqround {
namespace {

std::string gzipped(std::string_view bytes) {
  const ScratchFolder scratch;
  gzFile file = gzopen((scratch.path() / "file").c_str(), "wb");
  gzwrite(file, bytes.data(), bytes.size());
  gzclose(file);
  return content_of(scratch.path() / "file");
}

template <class Unit>
std::string units_as_bytes(std::basic_string_view<Unit> text, bool big_endian) {
  std::string bytes;
  for (const Unit unit : text) {
    std::string part = packed(unit, sizeof(Unit));
    if (big_endian) std::ranges::reverse(part);
    bytes += part;
  }
  return bytes;
}

std::string decoded(std::string_view bytes, size_t limit = SIZE_MAX) {
  const ScratchFolder scratch;
  return read_text(scratch.write("input.txt", bytes), limit);
}

const std::string clean_text = "café one\n\n漢字 and 😀\nthe last line\n";

std::vector<std::string> encodings_of_clean_text() {
  constexpr std::u16string_view utf16 = u"\ufeffcafé one\r\n\r\n漢字 and 😀\rthe last line\r\n";
  constexpr std::u32string_view utf32 = U"\ufeffcafé one\n\n漢字 and 😀\nthe last line\n";
  std::vector<std::string> encodings = {clean_text, "\ufeffcafé one\r\n\r漢字 and 😀\nthe last line\r"};
  for (const bool big_endian : {false, true}) {
    encodings.push_back(units_as_bytes(utf16, big_endian));
    encodings.push_back(units_as_bytes(utf16.substr(1), big_endian));
    encodings.push_back(units_as_bytes(utf32, big_endian));
  }
  return encodings;
}

TEST(TextFile, EveryEncodingGivesTheSameText) {
  for (const std::string& bytes : encodings_of_clean_text()) {
    EXPECT_EQ(decoded(bytes), clean_text);
    EXPECT_EQ(decoded(gzipped(bytes)), clean_text);
    EXPECT_EQ(decoded(gzipped(bytes.substr(0, 5)) + gzipped(bytes.substr(5))), clean_text);
  }
}

TEST(TextFile, WhereThePiecesEndDoesNotMatter) {
  Random random(3);
  for (const std::string& bytes : encodings_of_clean_text()) {
    for (int trial = 0; trial < 30; ++trial) {
      TextDecoder decoder(bytes, "input");
      std::string text;
      for (size_t at = 0, size = 0; at < bytes.size(); at += size) {
        size = random.below(6);
        decoder.decode(bytes.substr(at, size), text);
      }
      decoder.finish();
      ASSERT_EQ(text, clean_text);
    }
  }
}

TEST(TextFile, LinesOfAnyLengthComeWithoutTheirEnds) {
  const ScratchFolder scratch;
  const std::string long_line = repeated("漢", 70'000);
  TextReader reader(scratch.write("lines", "a\r\n\n" + long_line + "\nlast"));
  std::vector<std::string> lines;
  for (std::string line; reader.read_line(line);) lines.push_back(line);
  EXPECT_TRUE(lines == std::vector<std::string>({"a", "", long_line, "last"}));
}

TEST(TextFile, ChunksGoOnWhereALineEnded) {
  const ScratchFolder scratch;
  TextReader reader(scratch.write("lines", "a\nb\nc\n"));
  std::string text;
  ASSERT_TRUE(reader.read_line(text) && reader.read(text));
  EXPECT_EQ(text, "b\nc\n");
  EXPECT_FALSE(reader.read_line(text));
  EXPECT_FALSE(reader.read(text));
}

TEST(TextFile, AnEmptyFileIsEmptyText) {
  EXPECT_EQ(decoded(""), "");
  EXPECT_EQ(decoded("\ufeff"), "");
  EXPECT_EQ(decoded(gzipped("")), "");
}

TEST(TextFile, APipeIsRead) {
  const ScratchFolder scratch;
  const std::filesystem::path pipe = scratch.path() / "pipe";
  ASSERT_EQ(mkfifo(pipe.c_str(), 0600), 0);
  const std::jthread writer([&] { write_file(pipe, gzipped(clean_text)); });
  EXPECT_EQ(read_text(pipe, SIZE_MAX), clean_text);
}

TEST(TextFile, InvalidTextIsRefusedWithItsLine) {
  // Latin-1, a stray continuation, an overlong slash, a surrogate, a number past Unicode, a cut character.
  for (const std::string bad :
       {"caf\xe9 au lait", "\x80", "\xc0\xaf", "\xed\xa0\x80", "\xf4\x90\x80\x80", "\xe6\xbc"}) {
    EXPECT_THAT(refusal([&] { decoded("one\r\ntwo\n" + bad); }), says("input.txt", "UTF-8 on line 3", "iconv"));
  }
  EXPECT_THAT(refusal([] { decoded("\xff\xfe\x01\xd8\x01\x01"); }), says("UTF-16 on line 1"));
  EXPECT_THAT(refusal([] { decoded("\xff\xfe\x01"); }), says("UTF-16 on line 1"));
  EXPECT_THAT(refusal([] { decoded(clean_text + '\0'); }), says("NUL", "line 5"));
}

TEST(TextFile, FilesThatOnlyStandForTextAreNamedAsSuch) {
  const std::string whole = gzipped(clean_text);
  for (size_t size = 2; size < whole.size(); ++size) {
    EXPECT_THAT(refusal([&] { decoded(whole.substr(0, size)); }), says("cut off")) << size;
  }
  std::string damaged = whole;
  damaged[damaged.size() - 6] ^= 1;
  EXPECT_THAT(refusal([&] { decoded(damaged); }), says("damaged gzip"));
  EXPECT_THAT(refusal([] { decoded("\xfd\x37zXZ..."); }), says("xz", "unpack"));
  EXPECT_THAT(refusal([] { decoded("version https://git-lfs.github.com/spec/v1\n"); }), says("git lfs pull"));
}

TEST(TextFile, TheLimitAppliesToTheUnpackedText) {
  const std::string small = gzipped(std::string(1'000'000, 'a'));
  EXPECT_THAT(refusal([&] { decoded(small, 999'999); }), says("limit"));
  EXPECT_EQ(decoded(small, 1'000'000).size(), 1'000'000U);
}

}  // namespace
}  // namespace vqround
