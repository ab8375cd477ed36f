// Plays lists of calls in Brian2's standalone program, as jit/calls.py does in Python.
// All algorithms are in the kernels, which are linked in. standalone.py writes what goes in here.
#ifndef BRIAN2_DCA_H
#define BRIAN2_DCA_H

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <iostream>
#include <string>
#include <vector>

namespace dca {

typedef int (*Entry)(void* status, void* exception, void* frame);
const int64_t NONE = -1, RAISED = -(int64_t(1) << 62);

struct Block { char* data; size_t bytes, length; bool saved; };
struct Buffer { uint64_t* header; int64_t* used; size_t item; };
struct Remedy { int64_t status, first, instead; std::vector<int64_t> grow; };
struct Call { Entry code; std::vector<int64_t> frame; std::vector<Remedy> remedies; };
struct List { std::vector<int64_t> calls; std::vector<int>* (*peek)(); int64_t due; };

struct Program {
    std::vector<Block> blocks;
    std::vector<Buffer> buffers;
    std::vector<Call> calls;
    std::vector<List> lists;
    std::string file;
    void (*end)();
};

inline Program& program() { static Program instance; return instance; }

template <class T> T& slot(std::vector<T>& items, size_t k) {
    if (k >= items.size()) items.resize(k + 1);
    return items[k];
}

inline void* checked(void* memory) {
    if (!memory) { std::cerr << "brian2_dca: out of memory" << std::endl; std::exit(1); }
    return memory;
}

inline char* at(int64_t block, int64_t offset) { return program().blocks[block].data + offset; }

// Declarations

inline void block(int64_t k, size_t bytes, bool saved) {
    char* space = (char*)checked(std::calloc(bytes + 256, 1));
    slot(program().blocks, k) = Block{space + (-(uintptr_t)space & 127), bytes, 0, saved};
}

inline void fill(int64_t k, int64_t*& content) {
    std::memcpy(at(k, 0), content, program().blocks[k].bytes);
    delete[] content;
    content = 0;
}

inline void bind(int64_t k, void* data, size_t length) {
    slot(program().blocks, k) = Block{(char*)data, 0, length, false};
}

inline void reserve(Buffer& buffer, size_t size) {
    if (size <= buffer.header[1]) return;
    if (size < 2 * buffer.header[1]) size = 2 * buffer.header[1];
    buffer.header[0] = (uint64_t)checked(std::realloc((void*)buffer.header[0], size * buffer.item));
    buffer.header[1] = size;
}

inline void buffer(int64_t k, void* header, void* used, size_t item, size_t size) {
    Buffer& made = slot(program().buffers, k) = Buffer{(uint64_t*)header, (int64_t*)used, item};
    made.header[0] = made.header[1] = 0;
    reserve(made, size);
}

// Each word of a frame is a pair: (NONE, the word), (a block, an offset into it), or
// (NONE - 1, a block of Brian2 whose length is not known before the program runs).
inline void call(int64_t k, Entry code, const int64_t* pairs, size_t words) {
    Call& made = slot(program().calls, k);
    made.code = code;
    for (size_t n = 0; n < words; n++) {
        const int64_t kind = pairs[2 * n], value = pairs[2 * n + 1];
        if (kind >= 0) made.frame.push_back((int64_t)at(kind, value));
        else made.frame.push_back(kind == NONE ? value : program().blocks[value].length);
    }
}

inline void remedy(int64_t k, int64_t status, int64_t first, int64_t instead) {
    program().calls[k].remedies.push_back(Remedy{status, first, instead, {}});
}

inline void grows(int64_t k, int64_t buffer) {
    program().calls[k].remedies.back().grow.push_back(buffer);
}

inline void list(int64_t k, std::vector<int>* (*peek)(), int64_t due) {
    slot(program().lists, k) = List{{}, peek, due};
}

inline void append(int64_t k, int64_t call) { program().lists[k].calls.push_back(call); }

// Running

// Writes the call that failed and its status, then all state, for Python to read.
inline void save(int64_t call, int64_t status) {
    std::ofstream file(program().file.c_str(), std::ios::binary);
    const int64_t head[] = {call, status, (int64_t)program().blocks.size()};
    file.write((const char*)head, sizeof head);
    for (const Block& block : program().blocks) {
        const int64_t bytes = block.saved ? block.bytes : 0;
        file.write((const char*)&bytes, sizeof bytes).write(block.data, bytes);
    }
    for (const Buffer& buffer : program().buffers) {
        const int64_t bytes = *buffer.used * buffer.item;
        file.write((const char*)&bytes, sizeof bytes).write((const char*)buffer.header[0], bytes);
    }
    if (!file.flush()) {
        std::cerr << "brian2_dca: cannot write " << program().file << std::endl;
        std::exit(1);
    }
}

inline void play(int64_t k);

// Returns the call to make again. Without a remedy the program ends, and Python raises the error.
inline int64_t recover(int64_t k, int64_t status) {
    for (const Remedy& remedy : program().calls[k].remedies) {
        if (remedy.status != status) continue;
        for (int64_t n : remedy.grow)
            reserve(program().buffers[n], program().buffers[n].header[1] + 1);
        if (remedy.first != NONE) play(remedy.first);
        return remedy.instead == NONE ? k : remedy.instead;
    }
    save(k, status);
    program().end();
    std::exit(0);
}

inline void play(int64_t k) {
    List& list = program().lists[k];
    if (list.peek) {
        const std::vector<int>& synapses = *list.peek();
        if (synapses.empty()) return;
        Buffer& due = program().buffers[list.due];
        reserve(due, *due.used = synapses.size());
        std::memcpy((void*)due.header[0], synapses.data(), synapses.size() * sizeof(int));
    }
    for (int64_t& n : list.calls) {
        for (;;) {
            Call& call = program().calls[n];
            int64_t status;
            void* exception;
            if (call.code(&status, &exception, call.frame.data())) status = RAISED;
            if (!status) break;
            n = recover(n, status);
        }
    }
}

}  // namespace dca

// Brian2's network calls `_run_` followed by the name of each code object.
template <int64_t K> void _run_dca_list() { dca::play(K); }

#endif
