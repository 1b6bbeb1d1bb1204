#include "weights/safetensors.h"

#include "base/errors.h"
#include "support/checks.h"
#include "weights/weights.h"

namespace vqround {
namespace {

using testing::Key;

TensorSource source_of(std::string name, DType type, std::vector<int64_t> shape, const std::string& bytes) {
  return {std::move(name), type, std::move(shape), [bytes](FileWriter& output) { output.write(bytes); }};
}

std::string with_header(const std::string& header, const std::string& data) {
  return packed(header.size(), 8) + header + data;
}

std::string entry_text(std::string_view name, std::string_view shape, std::string_view offsets,
                       std::string_view type = "F32") {
  return strfmt(R"("{}":{{"dtype":"{}","shape":{},"data_offsets":{}}})", name, type, shape, offsets);
}

/// A file with one scalar, whose four bytes are `value`.
std::string scalar_file(std::string_view name, const std::string& value = "1234") {
  return with_header("{" + entry_text(name, "[]", "[0,4]") + "}", value);
}

std::string safetensors_refusal(const std::string& bytes) {
  const ScratchFolder scratch;
  scratch.write("model.safetensors", bytes);
  std::string message = refusal([&] { read_weights(scratch.path()); });
  EXPECT_THAT(message, says("model.safetensors"));
  return message;
}

TEST(Safetensors, RandomTensorsComeBackAlignedAndInAnyOrderGiveTheSameFile) {
  const ScratchFolder scratch;
  Random random(5);
  std::vector<TensorSource> sources;
  std::map<std::string, std::string> contents;
  for (int i = 0; i < 200; ++i) {
    const auto type = static_cast<DType>(random.below(10));
    std::vector<int64_t> shape(random.below(4));
    for (int64_t& extent : shape) extent = random.below(6);
    const std::string name = strfmt("layer \"é\".{}", i);
    contents[name] = random_bytes(random, *tensor_bytes(type, shape));
    sources.push_back(source_of(name, type, shape, contents[name]));
  }
  write_safetensors(scratch.path() / "a", sources);
  random.shuffle(sources);
  write_safetensors(scratch.path() / "b", sources);
  EXPECT_TRUE(content_of(scratch.path() / "a") == content_of(scratch.path() / "b"));
  EXPECT_EQ(content_of(scratch.path() / "a").find(R"({"__metadata__":{"format":"pt"})"), 8U);

  const FileImage image = map_weights(scratch.path() / "a");
  const StoredTensors tensors = parse_safetensors(image);
  ASSERT_EQ(tensors.size(), sources.size());
  for (const TensorSource& source : sources) {
    const StoredTensor& tensor = tensors.at(source.name);
    EXPECT_EQ(tensor.type, source.type);
    EXPECT_EQ(tensor.shape, source.shape);
    EXPECT_EQ(as_text(tensor.bytes), contents[source.name]);
    EXPECT_EQ(tensor.owner, image.owner) << "a tensor was copied";
  }
}

TEST(Safetensors, MisalignedDataIsAligned) {
  for (size_t padding = 0; padding < 4; ++padding) {
    const ScratchFolder scratch;
    const std::string header = "{" + entry_text("w", "[2]", "[0,8]") + "}" + std::string(padding, ' ');
    const StoredTensor tensor = read_safetensors(scratch.write("file", with_header(header, "12345678"))).at("w");
    EXPECT_EQ(as_text(tensor.bytes), "12345678");
    EXPECT_EQ(reinterpret_cast<uintptr_t>(tensor.bytes.data()) % 4, 0U);
  }
}

TEST(Safetensors, TheWriterChecksItsSources) {
  const ScratchFolder scratch;
  const TensorSource good = source_of("w", DType::f16, {2}, "1234");
  const TensorSource short_one = source_of("v", DType::f16, {2}, "123");
  EXPECT_THROW(write_safetensors(scratch.path() / "file", {good, good}), Error);
  EXPECT_THROW(write_safetensors(scratch.path() / "file", {good, short_one}), Error);
}

TEST(Safetensors, AFileCutOffAnywhereIsRefused) {
  const std::string whole = scalar_file("w");
  for (size_t size = 1; size < whole.size(); ++size) {
    EXPECT_THAT(safetensors_refusal(whole.substr(0, size)), says("cut off")) << size;
  }
}

TEST(Safetensors, OtherFilesInItsPlaceAreRefused) {
  EXPECT_THAT(safetensors_refusal(""), says("empty"));
  EXPECT_THAT(safetensors_refusal("version https://git-lfs.github.com/spec/v1\noid sha256:0\n"), says("git lfs pull"));
  EXPECT_THAT(safetensors_refusal("<!DOCTYPE html><html>"), says("does not start with a header"));
  EXPECT_THAT(safetensors_refusal(packed(UINT64_MAX, 8) + "{}"), says("limit"));
  EXPECT_THAT(safetensors_refusal(packed(0, 8) + "{}"), says("empty"));
}

TEST(Safetensors, HeadersThatDisagreeWithTheFileAreRefused) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {entry_text("w", "[3]", "[0,8]"), "disagrees"},
      {entry_text("w", "[2]", "[8,0]"), "disagrees"},
      {entry_text("w", "[4611686018427387906]", "[0,8]"), "disagrees"},
      {entry_text("w", "[0,4294967296,4294967296]", "[0,0]"), "disagrees"},
      {entry_text("w", "[" + repeated("1,", rank_limit) + "2]", "[0,8]"), "disagrees"},
      {entry_text("w", "[-2]", "[0,8]"), "lacks a proper"},
      {entry_text("w", "[2.0]", "[0,8]"), "lacks a proper"},
      {entry_text("w", "[2]", "[0,8,8]"), "lacks a proper"},
      {entry_text("w", "[2]", "[0,18446744073709551615]"), "lacks a proper"},
      {R"("w": 5)", "lacks a proper"},
      {entry_text("w", "[1000000000000]", "[0,4000000000000]"), "cut off"},
      {entry_text("w", "[1]", "[4,8]"), "gap"},
      {entry_text("v", "[2]", "[0,8]") + "," + entry_text("w", "[1]", "[4,8]"), "overlaps"},
      {entry_text("w", "[1]", "[0,4]"), "after its last tensor"},
      {entry_text("w", "[8]", "[0,8]", "F8_E5M2"), "'F8_E5M2', which is not supported"},
  };
  for (const auto& [entries, cause] : cases) {
    EXPECT_THAT(safetensors_refusal(with_header("{" + entries + "}", "12345678")), says(cause)) << entries;
  }
}

TEST(Weights, ShardsBehindTheLinksOfAHubCacheAreJoined) {
  const ScratchFolder scratch;
  const std::filesystem::path folder = scratch.path() / "mon modèle";
  scratch.write("blobs/1", scalar_file("a", "aaaa"));
  scratch.write("mon modèle/2.safetensors", scalar_file("b", "bbbb"));
  std::filesystem::create_symlink("../blobs/1", folder / "1.safetensors");
  EXPECT_FALSE(has_weights(folder));
  const std::filesystem::path index = scratch.write("mon modèle/model.safetensors.index.json",
                                                    R"({"weight_map": {"b": "2.safetensors", "a": "1.safetensors"}})");
  EXPECT_TRUE(has_weights(folder));
  EXPECT_THAT(shard_names(index), testing::ElementsAre("1.safetensors", "2.safetensors"));
  const StoredTensors tensors = read_weights(folder);
  EXPECT_EQ(as_text(tensors.at("a").bytes), "aaaa");
  EXPECT_EQ(as_text(tensors.at("b").bytes), "bbbb");

  std::filesystem::remove(scratch.path() / "blobs/1");
  EXPECT_THAT(refusal([&] { read_weights(folder); }), says("1.safetensors", "link to a file that does not exist"));
}

TEST(Weights, SafetensorsComeBeforePickles) {
  const ScratchFolder scratch;
  EXPECT_THAT(refusal([&] { read_weights(scratch.path()); }), says("no weights", "pytorch_model.bin"));
  scratch.write("pytorch_model.bin", "not read");
  scratch.write("model.safetensors", scalar_file("w"));
  EXPECT_THAT(read_weights(scratch.path()), testing::ElementsAre(Key("w")));
}

TEST(Weights, AnIndexThatMisleadsIsRefused) {
  const ScratchFolder scratch;
  const std::string outside = scratch.write("outside.safetensors", scalar_file("w"));
  scratch.write("model/other.safetensors", scalar_file("v"));
  const std::vector<std::pair<std::string, std::string>> cases = {
      {R"({"w": "gone.safetensors"})", "gone.safetensors' is missing"},
      {R"({"w": "other.safetensors"})", "lacks tensor 'w'"},
      {R"({"w": "../outside.safetensors"})", "within its folder"},
      {R"({"w": "a/../../outside.safetensors"})", "within its folder"},
      {R"({"w": ")" + outside + R"("})", "within its folder"},
      {R"({"w": "other.safetensors\u0000"})", "within its folder"},
      {R"({"w": ""})", "within its folder"},
      {R"({"w": 1})", "within its folder"},
      {"[]", "weight_map"},
  };
  for (const auto& [weight_map, cause] : cases) {
    scratch.write("model/model.safetensors.index.json", R"({"weight_map": )" + weight_map + "}");
    EXPECT_THAT(refusal([&] { read_weights(scratch.path() / "model"); }), says(cause)) << weight_map;
  }
}

}  // namespace
}  // namespace vqround
