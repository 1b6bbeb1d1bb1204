#include "base/errors.h"
#include "support/checks.h"
#include "weights/ggml_types.h"
#include "weights/gguf_reader.h"
#include "weights/gguf_split.h"

namespace vqround {
namespace {

using testing::ElementsAre;

std::string gguf_text(std::string_view text) { return packed(text.size(), 8).append(text); }

std::string gguf_key(std::string_view name, uint32_t type, const std::string& value) {
  return gguf_text(name) + packed(type, 4) + value;
}

/// `sizes` has the length of a row first, as in the file.
std::string gguf_record(std::string_view name, const std::vector<uint64_t>& sizes, uint32_t type, uint64_t offset) {
  std::string record = gguf_text(name) + packed(sizes.size(), 4);
  for (const uint64_t size : sizes) record += packed(size, 8);
  return record + packed(type, 4) + packed(offset, 8);
}

std::string gguf_bytes(const std::vector<std::string>& keys, const std::vector<std::string>& records, size_t data = 0) {
  const std::string header =
      "GGUF" + packed(3, 4) + packed(records.size(), 8) + packed(keys.size(), 8) + join(keys, "") + join(records, "");
  return header + std::string((32 - header.size() % 32) % 32 + data, '\0');
}

GgufFile parse_bytes(const std::string& bytes) {
  const auto kept = std::make_shared<const std::string>(bytes);
  return parse_gguf({"x.gguf", std::as_bytes(std::span(*kept)), kept});
}

std::string gguf_refusal(const std::string& bytes) {
  std::string message = refusal([&] { parse_bytes(bytes); });
  EXPECT_THAT(message, says("x.gguf"));
  return message;
}

/// Tensors of 1 to 4 rows of 32 weights in Q8_0, with the bytes that they write.
struct RandomTensors {
  std::vector<GgufTensor> tensors;
  std::map<std::string, std::string> bytes;

  explicit RandomTensors(int count) {
    Random random(count);
    for (int i = 0; i < count; ++i) {
      const std::string name = strfmt("t{}", i);
      const int64_t rows = 1 + i % 4;
      const std::string data = bytes[name] = random_bytes(random, 34 * rows);
      tensors.push_back({name, GgmlType::q8_0, {rows, 32}, data.size(), [data](FileWriter& out) { out.write(data); }});
    }
  }

  void expect_in(const GgufFile& file) const {
    ASSERT_EQ(file.tensors.size(), tensors.size());
    for (const GgufTensor& tensor : tensors) {
      EXPECT_EQ(file.tensors.at(tensor.name).shape, tensor.shape);
      EXPECT_EQ(as_text(file.tensors.at(tensor.name).bytes), bytes.at(tensor.name));
    }
  }
};

TEST(Gguf, WhatIsWrittenComesBackAndHasThePredictedSize) {
  const ScratchFolder scratch;
  const RandomTensors written(5);
  const GgufKeys keys = {{"u16", uint16_t{65535}},
                         {"i32", int32_t{-7}},
                         {"u64", uint64_t{1} << 40},
                         {"f32", 0.25F},
                         {"yes", true},
                         {"text", std::string("a\0b", 3)},
                         {"flags", std::vector<bool>{true, false}},
                         {"counts", std::vector<uint32_t>{4, 4'000'000'000}},
                         {"texts", std::vector<std::string>{"", "bc"}}};
  write_gguf(scratch.path() / "x.gguf", keys, written.tensors);
  EXPECT_EQ(file_size(scratch.path() / "x.gguf"), gguf_size(keys, written.tensors));

  const GgufFile file = read_gguf(scratch.path() / "x.gguf");
  written.expect_in(file);
  EXPECT_EQ(file.keys.integer("u16"), 65535);
  EXPECT_EQ(file.keys.integer("i32"), -7);
  EXPECT_EQ(file.keys.number("u64"), 0x1p40);
  EXPECT_EQ(file.keys.number("f32"), 0.25);
  EXPECT_EQ(file.keys.flag("yes"), true);
  EXPECT_EQ(file.keys.text("text"), std::string_view("a\0b", 3));
  EXPECT_EQ(file.keys.integer("absent"), std::nullopt);
  EXPECT_THAT(file.keys.integers("flags"), ElementsAre(1, 0));
  EXPECT_THAT(file.keys.integers("counts"), ElementsAre(4, 4'000'000'000));
  EXPECT_THAT(file.keys.integers("i32"), ElementsAre(-7));
  EXPECT_THAT(file.keys.texts("texts"), ElementsAre("", "bc"));
  EXPECT_THAT(refusal([&] { file.keys.integer("f32"); }), says("x.gguf", "f32", "an integer"));
  EXPECT_THAT(refusal([&] { file.keys.integer("counts"); }), says("counts", "an integer"));
  EXPECT_THAT(refusal([&] { file.keys.texts("flags"); }), says("flags", "strings"));
}

TEST(Gguf, EveryCutOfAFileIsRefused) {
  const std::string list = packed(8, 4) + packed(2, 8) + gguf_text("a") + gguf_text("bc");
  const std::string whole = gguf_bytes({gguf_key("list", 9, list)}, {gguf_record("w", {4, 2}, 0, 0)}, 32);
  EXPECT_THAT(parse_bytes(whole).tensors.at("w").shape, ElementsAre(2, 4));
  for (size_t size = 4; size < whole.size(); ++size) EXPECT_THAT(gguf_refusal(whole.substr(0, size)), says("cut off"));
}

TEST(Gguf, ABrokenHeaderIsRefusedWithItsFault) {
  const std::string one = gguf_key("k", 0, "1");
  const auto aligned_to = [](uint32_t bytes) { return gguf_key("general.alignment", 4, packed(bytes, 4)); };
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"<html>", "not a GGUF"},
      {"GGUF" + packed(1, 4), "version 1"},
      {"GGUF" + packed(3 << 24, 4), "big-endian"},
      {"GGUF" + packed(3, 4) + packed(UINT64_MAX, 8), "tensors, and the limit"},
      {"GGUF" + packed(3, 4) + packed(0, 8) + packed(UINT64_MAX, 8), "keys, and the limit"},
      {gguf_bytes({one, one}, {}), "twice"},
      {gguf_bytes({gguf_key("k", 13, "")}, {}), "unknown type 13"},
      {gguf_bytes({gguf_key("k", 8, packed(UINT64_MAX, 8))}, {}), "cut off"},
      {gguf_bytes({gguf_key("k", 9, packed(9, 4) + packed(1, 8))}, {}), "list of lists"},
      {gguf_bytes({gguf_key("k", 9, packed(10, 4) + packed(uint64_t{1} << 61, 8))}, {}), "more than"},
      {gguf_bytes({aligned_to(0)}, {}), "power of two"},
      {gguf_bytes({aligned_to(48)}, {}), "power of two"},
      {gguf_bytes({}, {gguf_record("w", {}, 0, 0)}, 64), "0 dimensions"},
      {gguf_bytes({}, {gguf_record("w", {1, 1, 1, 1, 1}, 0, 0)}, 64), "5 dimensions"},
      {gguf_bytes({}, {gguf_record("w", {4, 0}, 0, 0)}, 64), "is empty"},
      {gguf_bytes({}, {gguf_record("w", {uint64_t{1} << 32, uint64_t{1} << 32}, 0, 0)}, 64), "2^48"},
      {gguf_bytes({}, {gguf_record("w", {32}, 4, 0)}, 64), "ggml type 4,"},
      {gguf_bytes({}, {gguf_record("w", {32}, 1000, 0)}, 64), "ggml type 1000"},
      {gguf_bytes({}, {gguf_record("w", {16, 2}, 2, 0)}, 64), "Q4_0's blocks of 32"},
      {gguf_bytes({}, {gguf_record("w", {4}, 0, 4)}, 64), "misaligned"},
      {gguf_bytes({}, {gguf_record("w", {8}, 0, UINT64_MAX - 31)}, 64), "cut off"},
      {gguf_bytes({}, {gguf_record("v", {1}, 0, 32), gguf_record("w", {9}, 0, 0)}, 64), "overlaps"},
      {gguf_bytes({}, {gguf_record("w", {1}, 0, 0), gguf_record("w", {1}, 0, 32)}, 64), "twice"},
  };
  for (const auto& [bytes, fault] : cases) EXPECT_THAT(gguf_refusal(bytes), says(fault));
}

TEST(Gguf, PartsKeepToTheLimitAndAnyOfThemOpensTheWhole) {
  const ScratchFolder scratch;
  const RandomTensors written(20);
  const GgufKeys keys = {{"name", std::string(300, 'n')}};
  const uint64_t whole = gguf_size(keys, written.tensors);
  const std::filesystem::path file = scratch.path() / "m.v1.gguf";
  EXPECT_THAT(write_gguf_parts(file, keys, written.tensors, whole), ElementsAre(file));
  for (const uint64_t limit : {uint64_t{500}, uint64_t{1000}, whole - 1}) {
    const auto parts = write_gguf_parts(file, keys, written.tensors, limit);
    ASSERT_GE(parts.size(), 2);
    EXPECT_EQ(parts[1].filename(), strfmt("m.v1-00002-of-{:05}.gguf", parts.size()));
    for (const std::filesystem::path& part : parts) {
      EXPECT_LE(file_size(part), limit);
      const GgufFile read = read_gguf(part);
      written.expect_in(read);
      EXPECT_EQ(read.keys.text("name"), std::string(300, 'n'));
    }
  }
}

TEST(Gguf, APartThatIsMissingMisnamedOrMisplacedIsRefused) {
  const ScratchFolder scratch;
  const auto parts = write_gguf_parts(scratch.path() / "m.gguf", {}, RandomTensors(20).tensors, 1000);
  const auto refusal_of = [](const std::filesystem::path& file) { return refusal([&] { read_gguf(file); }); };
  EXPECT_THAT(refusal_of(scratch.write("renamed.gguf", content_of(parts[0]))), says("renamed.gguf", "-00001-of-"));
  scratch.write(parts[1].filename(), content_of(parts[2]));
  EXPECT_THAT(refusal_of(parts[0]), says(parts[1].filename().string(), "is not part 2"));
  std::filesystem::remove(parts[1]);
  EXPECT_THAT(refusal_of(parts[0]), says(parts[1].filename().string()));
}

TEST(Gguf, GgmlDecodesABlock) {
  std::string block = packed(0x3800, 2);  // 0.5 in fp16.
  for (int code = -16; code < 16; ++code) block += static_cast<char>(code);
  std::vector<float> weights(32);
  decode_ggml(GgmlType::q8_0, std::as_bytes(std::span(block)), weights);
  for (int i = 0; i < 32; ++i) EXPECT_EQ(weights[i], 0.5F * static_cast<float>(i - 16));
  weights.resize(64);
  EXPECT_THROW(decode_ggml(GgmlType::q8_0, std::as_bytes(std::span(block)), weights), Error);
}

}  // namespace
}  // namespace vqround
