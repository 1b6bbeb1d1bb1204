// These files are spelled out by hand, so that they can be wrong in chosen ways.
// tests/interop/test_torch_bin.py checks the ones that PyTorch writes.

#include "weights/torch_file.h"

#include "support/checks.h"
#include "weights/pickle.h"
#include "weights/weights.h"

namespace vqround {
namespace {

using Extents = std::vector<int64_t>;

std::string pickled(const std::string& operations) { return "\x80\x02" + operations + "."; }
std::string pickled_text(const std::string& text) { return "X" + packed(text.size(), 4) + text; }
std::string pickled_number(int64_t number) { return "\x8a\x08" + packed(number, 8); }

std::string pickled_tuple(const Extents& numbers) {
  std::string operations = "(";
  for (const int64_t number : numbers) operations += pickled_number(number);
  return operations + "t";
}

/// A view of the storage "0", which holds 16-bit integers.
std::string pickled_view(int64_t offset, const Extents& shape, const Extents& strides) {
  const std::string storage =
      "(" + pickled_text("storage") + "ctorch\nShortStorage\n" + pickled_text("0") + pickled_text("cpu") + "K\1tQ";
  return "ctorch._utils\n_rebuild_tensor_v2\n(" + storage + pickled_number(offset) + pickled_tuple(shape) +
         pickled_tuple(strides) + "\x89}tR";
}

std::string pickled_dict(const std::vector<std::pair<std::string, std::string>>& entries) {
  std::string operations = "ccollections\nOrderedDict\n)R(";
  for (const auto& [name, value] : entries) operations += pickled_text(name) + value;
  return operations + "u}" + pickled_text("_metadata") + "}sb";
}

/// The integers 0, 1, 2...
std::string counting_storage(int elements) {
  std::string bytes;
  for (int i = 0; i < elements; ++i) bytes += packed(i, 2);
  return bytes;
}

std::string older_file(const std::string& state, const std::string& storage = counting_storage(200)) {
  return pickled("\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19") + pickled("M\xe9\x03") + pickled("}") +
         pickled(state) + pickled("]" + pickled_text("0") + "a") + packed(storage.size() / 2, 8) + storage;
}

std::string zip_of(const std::map<std::string, std::string>& members) {
  std::string body;
  std::string directory;
  for (const auto& [name, bytes] : members) {
    const std::string sizes = packed(bytes.size(), 4) + packed(bytes.size(), 4) + packed(name.size(), 4);
    directory += strfmt("PK\1\2{}{}{}{}{}", packed(0, 16), sizes, packed(0, 10), packed(body.size(), 4), name);
    body += strfmt("PK\3\4{}{}{}{}", packed(0, 14), sizes, name, bytes);
  }
  return body + directory + "PK\5\6" + packed(0, 6) + packed(members.size(), 2) + packed(directory.size(), 4) +
         packed(body.size(), 4) + packed(0, 2);
}

std::string zip_file(const std::string& state) {
  return zip_of({{"archive/data.pkl", pickled(state)}, {"archive/data/0", counting_storage(200)}});
}

StoredTensors tensors_in(const std::string& bytes) {
  const ScratchFolder scratch;
  scratch.write("pytorch_model.bin", bytes);
  return read_weights(scratch.path());
}

std::string torch_refusal(const std::string& bytes) {
  std::string message = refusal([&] { tensors_in(bytes); });
  EXPECT_THAT(message, says("pytorch_model.bin"));
  return message;
}

/// Both forms must be refused for `cause`.
void expect_state_refused(const std::string& state, const std::string& cause) {
  EXPECT_THAT(torch_refusal(zip_file(state)), says(cause));
  EXPECT_THAT(torch_refusal(older_file(state)), says(cause));
}

TEST(TorchFile, RandomViewsComeOutRowMajorAndAligned) {
  Random random(6);
  for (int trial = 0; trial < 100; ++trial) {
    const Extents shape = {random.below(4), 1 + random.below(3), 1 + random.below(4)};
    const Extents strides = trial % 3 == 0 ? Extents{shape[1] * shape[2], shape[2], 1}
                                           : Extents{random.below(20), random.below(20), random.below(20)};
    const int64_t offset = random.below(20);
    std::string expected;
    for (int64_t i = 0; i < shape[0] * shape[1] * shape[2]; ++i) {
      const int64_t row = i / shape[2];
      expected +=
          packed(offset + row / shape[1] * strides[0] + row % shape[1] * strides[1] + i % shape[2] * strides[2], 2);
    }
    const std::string name(1 + random.below(2), 'w');  // Shifts the data by a byte.
    const std::string state = pickled_dict({{name, pickled_view(offset, shape, strides)}});
    for (const std::string& file : {zip_file(state), older_file(state)}) {
      const StoredTensor tensor = tensors_in(file).at(name);
      ASSERT_EQ(tensor.type, DType::i16);
      ASSERT_EQ(tensor.shape, shape);
      ASSERT_EQ(as_text(tensor.bytes), expected);
      ASSERT_EQ(reinterpret_cast<uintptr_t>(tensor.bytes.data()) % 2, 0U);
    }
  }
}

TEST(TorchFile, TiedTensorsAndParametersShareTheirBytes) {
  const std::string view = pickled_view(0, {2, 2}, {1, 2});
  const std::string parameter = "ctorch._utils\n_rebuild_parameter\n" + view + "\x88}\x87R";
  const StoredTensors tensors = tensors_in(zip_file(pickled_dict({{"embedding", view}, {"head", parameter}})));
  EXPECT_EQ(tensors.at("embedding").bytes.data(), tensors.at("head").bytes.data());
}

TEST(TorchFile, Python2OrderedDictsAreRead) {
  const std::string pair = "](U\1w" + pickled_view(7, {}, {}) + "e";
  EXPECT_EQ(as_text(tensors_in(older_file("ccollections\nOrderedDict\n]" + pair + "a\x85R")).at("w").bytes),
            packed(7, 2));
}

TEST(TorchFile, AnyOtherCallableIsRefusedByName) {
  expect_state_refused("cbuiltins\nprint\n)R", "'builtins.print'");
  expect_state_refused(pickled_text("builtins") + pickled_text("print") + "\x93)R", "'builtins.print'");
  expect_state_refused("ctorch.storage\n_load_from_bytes\n", "'torch.storage._load_from_bytes'");
  expect_state_refused("(ibuiltins\nprint\n", "pickle operation 0x69");
}

TEST(TorchFile, OnlyAFlatDictOfTensorsIsRead) {
  const std::string view = pickled_view(0, {2}, {1});
  expect_state_refused(view, "not a flat dict");
  expect_state_refused(pickled_dict({{"model", pickled_dict({{"w", view}})}}), "(at 'model')");
  expect_state_refused("}q\1" + pickled_text("itself") + "h\1s", "(at 'itself')");
  expect_state_refused(pickled_dict({{"w", pickled_view(5, {2}, {-1})}}), "(at 'w')");
  expect_state_refused(pickled_dict({{"w", pickled_view(0, {2, 2}, {1})}}), "(at 'w')");
}

TEST(TorchFile, ViewsMustStayWithinTheirStorageAndTheLimit) {
  const auto state = [](const std::string& view) { return pickled_dict({{"w", view}}); };
  EXPECT_EQ(as_text(tensors_in(zip_file(state(pickled_view(199, {1}, {1})))).at("w").bytes), packed(199, 2));
  expect_state_refused(state(pickled_view(199, {2}, {1})), "past its storage");
  expect_state_refused(state(pickled_view(INT64_MAX, {2}, {1})), "past its storage");
  expect_state_refused(state(pickled_view(0, {5}, {int64_t{1} << 62})), "past its storage");
  expect_state_refused(state(pickled_view(0, {INT64_MAX, 4}, {0, 0})), "past its storage");
  expect_state_refused(state(pickled_view(0, {1'000'000, 1'000'000}, {0, 0})), "repeats its data");
}

TEST(TorchFile, PicklesHaveLimits) {
  expect_state_refused(repeated("(", pickle_depth_limit + 1), "nested levels");
  EXPECT_THAT(torch_refusal(zip_file(repeated("(", 3) + "N" + repeated("q\1", pickle_operation_limit))),
              says("pickle operations"));
  expect_state_refused("N" + repeated("\x85", 100'000), "not a flat dict");
  for (const std::string broken : {"", "h\7", "t", "N(\x85", "}(Nu", "NNR", "NNa", "NNb"}) {
    expect_state_refused(broken, "damaged pickle");
  }
}

TEST(TorchFile, AFileCutOffAnywhereIsRefused) {
  const std::string state = pickled_dict({{"w", pickled_view(0, {2}, {1})}});
  for (const std::string& whole : {zip_file(state), older_file(state)}) {
    for (size_t size = 0; size < whole.size(); ++size) {
      const FileImage image = {"cut.bin", std::as_bytes(std::span(whole)).first(size)};
      ASSERT_THAT(refusal([&] { parse_torch_file(image); }), says("cut.bin", "download it again")) << size;
    }
  }
}

TEST(TorchFile, OtherFilesInItsPlaceAreRefused) {
  const std::string state = pickled(pickled_dict({{"w", pickled_view(0, {2}, {1})}}));
  EXPECT_THAT(torch_refusal("version https://git-lfs.github.com/spec/v1\n"), says("git lfs pull"));
  EXPECT_THAT(torch_refusal("<!DOCTYPE html>"), says("not a valid PyTorch checkpoint"));
  EXPECT_THAT(torch_refusal(zip_of({{"notes.txt", ""}})), says("lacks 'data.pkl'"));
  EXPECT_THAT(torch_refusal(zip_of({{"a/data.pkl", state}})), says("lacks 'data/0'"));
  EXPECT_THAT(torch_refusal(zip_of({{"a/data.pkl", state}, {"a/byteorder", "big"}})), says("big-endian"));
}

}  // namespace
}  // namespace vqround
