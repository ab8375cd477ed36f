// Plays lists of calls in Brian2's standalone program, as jit/calls.py does in Python.
// All algorithms are in the kernels, which are linked in. standalone.py writes what goes in here.
#ifndef BRIAN2_DCA_H
#define BRIAN2_DCA_H

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <iostream>
#include <string>
#include <thread>
#include <vector>
#ifdef __linux__
#include <sched.h>
#include <sys/mman.h>
#endif

namespace dca {

typedef int (*Entry)(void* status, void* exception, void* frame);
const int64_t NONE = -1, RAISED = -(int64_t(1) << 62);

struct Block { char* data; size_t bytes, length; bool saved; };
struct Buffer {
    uint64_t* header;
    int64_t* used;
    size_t item;
    void* data() { return (void*)header[0]; }
    size_t size() { return header[1]; }
};
struct Remedy { int64_t status, first, instead; std::vector<int64_t> grow; };
struct Call { Entry code; std::vector<int64_t> frame; std::vector<Remedy> remedies; const char* cause; };
struct List {
    std::vector<int64_t> calls;
    std::vector<int>* (*peek)();
    int64_t due;
    const char* host;
    const double* time;
};
struct Finish { int64_t list; bool needs_brian; };
struct Result { const char *file, *data; size_t bytes; };

struct Program {
    std::vector<Block> blocks;
    std::vector<Buffer> buffers;
    std::vector<Call> calls;
    std::vector<List> lists;
    std::vector<Finish> finishing;  // what completes the state if the run under way is broken off
    std::vector<Result> results;    // Brian2's files of our variables
    std::string folder, file;
    void (*end)();
    bool from_python = false;
    int64_t failed = NONE, status = 0;
};

inline Program& program() { static Program instance; return instance; }

template <class T> T& slot(std::vector<T>& items, size_t k) {
    if (k >= items.size()) items.resize(k + 1);
    return items[k];
}

inline void* checked(void* memory) {
    if (!memory) { std::cerr << "brian2_dca: out of memory" << std::endl; std::_Exit(1); }
    return memory;
}

inline char* at(int64_t block, int64_t offset) { return program().blocks[block].data + offset; }

// Declarations

inline void block(int64_t k, size_t bytes, bool saved) {
    char* space = (char*)checked(std::calloc(bytes + 256, 1));
#ifdef MADV_HUGEPAGE
    // As NumPy does. Otherwise each access to a large array would also miss the page table's cache.
    if (bytes >= 1 << 22) madvise(space + (-(uintptr_t)space & 4095), bytes - 4096, MADV_HUGEPAGE);
#endif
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
inline void call(int64_t k, Entry code, const int64_t* pairs, size_t words, const char* cause) {
    Call& made = slot(program().calls, k);
    made.code = code;
    made.cause = cause;
    for (size_t n = 0; n < words; n++) {
        const int64_t kind = pairs[2 * n], value = pairs[2 * n + 1];
        if (kind >= 0) made.frame.push_back((int64_t)at(kind, value));
        else made.frame.push_back(kind == NONE ? value : program().blocks[value].length);
    }
}

inline void job(void* row, int64_t k) {
    ((int64_t*)row)[0] = (int64_t)program().calls[k].code;
    ((int64_t*)row)[1] = (int64_t)program().calls[k].frame.data();
}

inline int64_t cores() {
#ifdef CPU_COUNT
    cpu_set_t allowed;
    if (!sched_getaffinity(0, sizeof allowed, &allowed)) return CPU_COUNT(&allowed);
#endif
    return std::thread::hardware_concurrency();
}

// The thread repeats a call, with naps, until the program ends.
inline void hire(int64_t k, int64_t number, double nap) {
    if (number >= cores()) return;
    Call call = program().calls[k];
    std::thread([=]() mutable {
        int64_t status;
        void* exception;
        while (!call.code(&status, &exception, call.frame.data()) && !status)
            std::this_thread::sleep_for(std::chrono::duration<double>(nap));
    }).detach();
}

inline void remedy(int64_t k, int64_t status, int64_t first, int64_t instead) {
    program().calls[k].remedies.push_back(Remedy{status, first, instead, {}});
}

inline void grows(int64_t k, int64_t buffer) {
    program().calls[k].remedies.back().grow.push_back(buffer);
}

inline void list(int64_t k, std::vector<int>* (*peek)(), int64_t due, const char* host, const double* time) {
    slot(program().lists, k) = List{{}, peek, due, host, time};
}

inline void finish_with(int64_t list, bool needs_brian) {
    program().finishing.push_back(Finish{list, needs_brian});
}

inline void result(const char* file, const char* data, size_t bytes) {
    program().results.push_back(Result{file, data, bytes});
}

inline void append(int64_t k, int64_t call) { program().lists[k].calls.push_back(call); }

// Starting and ending

inline void play(int64_t k);

// Each list is dropped before it is played, since it may itself be what has failed.
inline void finish(bool brian_is_there) {
    std::vector<Finish> lists;
    lists.swap(program().finishing);
    for (const Finish& item : lists)
        if (brian_is_there || !item.needs_brian) play(item.list);
}

inline void flush(std::ofstream& file) {
    if (file.flush()) return;
    std::cerr << "brian2_dca: cannot write results into '" << program().folder << "'" << std::endl;
    std::_Exit(1);
}

// Writes the call that failed and its status, then all state, for Python to read. It runs at any
// exit. If other code has ended the program early, Brian2 has written our variables too soon.
inline void save() {
    if (!program().finishing.empty()) {
        finish(false);
        for (const Result& result : program().results) {
            std::ofstream file((program().folder + result.file).c_str(), std::ios::binary);
            file.write(result.data, result.bytes);
            flush(file);
        }
    }
    std::ofstream file(program().file.c_str(), std::ios::binary);
    const int64_t head[] = {0, program().failed, program().status, (int64_t)program().blocks.size()};
    file.write((const char*)head, sizeof head);
    for (const Block& block : program().blocks) {
        const int64_t bytes = block.saved ? block.bytes : 0;
        file.write((const char*)&bytes, sizeof bytes).write(block.data, bytes);
    }
    for (const Buffer& buffer : program().buffers) {
        const int64_t bytes = *buffer.used * buffer.item;
        file.write((const char*)&bytes, sizeof bytes).write((const char*)buffer.header[0], bytes);
    }
    flush(file);
    file.seekp(0).write("dca-end", 8);  // last, so that a file that was cut short does not count
    flush(file);
}

inline void start(const std::string& folder, const char* file, void (*end)(), bool from_python) {
    program().folder = folder;
    program().file = folder + file;
    program().end = end;
    program().from_python = from_python;
    std::remove(program().file.c_str());
    std::atexit(save);
}

// Brian2 hides all of a run that exits with another code than 0. So if Python has started the
// program, that is the code, and Python raises the error with its details.
inline void fail(int64_t k, int64_t status, const List& list) {
    program().failed = k;
    program().status = status;
    finish(true);
    std::cerr << "brian2_dca: the program has stopped at " << program().calls[k].cause;
    if (list.time) std::cerr << " in '" << list.host << "', in the step from " << *list.time << " s";
    std::cerr << (program().from_python ? "" : ". For the details, start it with device.run()");
    std::cerr << std::endl;
    program().end();
    std::exit(program().from_python ? 0 : 1);
}

// Running

// Returns the call to make again. Without a remedy the program ends.
inline int64_t recover(int64_t k, int64_t status, const List& list) {
    for (const Remedy& remedy : program().calls[k].remedies) {
        if (remedy.status != status) continue;
        for (int64_t n : remedy.grow) {
            Buffer& buffer = program().buffers[n];
            reserve(buffer, std::max<size_t>(buffer.header[1] + 1, *buffer.used));
        }
        if (remedy.first != NONE) {
            List& first = program().lists[remedy.first];
            first.host = list.host;
            first.time = list.time;
            play(remedy.first);
        }
        return remedy.instead == NONE ? k : remedy.instead;
    }
    fail(k, status, list);
    return k;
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
            n = recover(n, status, list);
        }
    }
}

}  // namespace dca

// Brian2's network calls `_run_` followed by the name of each code object.
template <int64_t K> void _run_dca_list() { dca::play(K); }

#endif
